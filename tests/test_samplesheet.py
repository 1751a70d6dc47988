import pytest

import fiberparc as fp
from fiberparc.cohort.plan import gather, task_name
from fiberparc.cohort.samplesheet import read_samplesheet, write_samplesheet

CLEAN = "subject,tractogram,group\n007,a b.tck,patient\nJosé,$(x).tck,\n"
FORMS = {
    "plain": CLEAN.encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "semicolons": CLEAN.replace(",", ";").replace("\n", "\r\n").encode(),
    "declared separator": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "old Mac lines": CLEAN.replace("\n", "\r").encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\u0301").encode(),
    "letter case": CLEAN.replace("subject,tractogram", "SUBJECT,Tractogram").encode(),
    "stray spaces": CLEAN.replace(",", " , ").encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "title": ("Our study, 2024\n\n" + CLEAN).encode(),
    "n/a": CLEAN.replace(",\n", ",n/a\n").encode(),
    "quoted": CLEAN.replace("007,a b.tck", '"007","a b.tck"').encode(),
}


def read(folder, content, encoding=None):
    (folder / "sheet.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_samplesheet(folder / "sheet.csv", encoding)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form, tmp_path):
    assert [(entry.texts, entry.files) for entry in read(tmp_path, FORMS[form])] == [
        ({"subject": "007", "group": "patient"}, {"tractogram": tmp_path / "a b.tck"}),
        ({"subject": "José"}, {"tractogram": tmp_path / "$(x).tck"}),
    ]


def test_another_code_page_is_asked_for_not_guessed(tmp_path):
    content = CLEAN.replace("José", "Иван").encode("cp1251")
    with pytest.raises(fp.InputError, match=r"row 3.*--input_encoding"):
        read(tmp_path, content)
    assert read(tmp_path, content, "cp1251")[1].name == "Иван"


def test_mixed_encodings_are_refused(tmp_path):
    with pytest.raises(fp.InputError, match="row 4 is not UTF-8"):
        read(tmp_path, CLEAN.encode() + "Zoé,c.tck,".encode("cp1252"))


def test_a_group_has_one_spelling(tmp_path):
    assert read(tmp_path, CLEAN + "c,c.tck,Patient.")[2].texts["group"] == "patient"


def test_all_problems_come_together_with_their_rows(tmp_path):
    with pytest.raises(fp.InputError) as caught:
        read(tmp_path, "subject,tractogram,split\na,a.tck,train\n\n,b.tck,\nA,c.tck,\nd,d.tck,maybe\ne,e,.tck,test\n")
    for problem in ("row 4 has no subject", "row 5 repeats A of row 2", "row 6 has split 'maybe'", "row 7 has 4 cells"):
        assert problem in str(caught.value)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no header"),
        ("subject,tractogram\n", "no rows"),
        (b"PK\x03\x04", "workbook"),
        ("subject,b0\na,b", "no tractogram"),
    ],
)
def test_what_is_no_samplesheet(content, cause, tmp_path):
    with pytest.raises(fp.InputError, match=f"(?s)sheet.csv.*{cause}"):
        read(tmp_path, content)


def test_hostile_names_stay_text_and_inside_the_results(tmp_path):
    names = ["=1+1", "../up", "$(touch x)", "atlas", 'say "hi"']
    entries = read(tmp_path, "subject\ttractogram\n" + "".join(f"{name}\ta.tck\n" for name in names))
    assert all(task_name(entry).replace("-", "").isalnum() for entry in entries)
    assert not any("/" in entry.folder or entry.folder in ("atlas", "..") for entry in entries)
    write_samplesheet(tmp_path / "saved.csv", entries)
    assert "\n'=1+1" in (tmp_path / "saved.csv").read_text()
    assert [entry.name for entry in read_samplesheet(tmp_path / "saved.csv")] == names


def test_cohorts_join_and_only_one_trains(tmp_path):
    for name in ("hcp", "cnp"):
        (tmp_path / f"{name}.csv").write_text("subject,tractogram\n01,a.tck\n02,b.tck\n")
    sheets = [tmp_path / "hcp.csv", tmp_path / "cnp.csv"]
    entries = gather(sheets, labels=["sub-01"], train_cohorts=["hcp"], covariates=[])
    assert [(entry.name, entry.texts.get("split")) for entry in entries] == [("hcp_01", None), ("cnp_01", "test")]
    with pytest.raises(fp.InputError, match="names 03"):
        gather(sheets, labels=["03"], train_cohorts=[], covariates=[])
