"""The methods. Each is a folder with an `assign` function, and one line of `METHODS`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """`trained` methods apply a `Model`, so their clusters correspond across subjects; the others work alone."""

    title: str
    trained: bool
    citation: str


METHODS = {
    "dfc": Method("DFC", True, "Chen et al., Deep fiber clustering"),
    "supwma": Method("SupWMA", True, "Xue et al., Superficial White Matter Analysis"),
    "dmvfc": Method("DMVFC", True, "Wang et al., A novel deep learning tractography fiber clustering framework"),
    "ffclust": Method("FFClust", False, "Vázquez et al. 2020, NeuroImage 220:117070"),
    "vfc": Method("VFC", False, "Xu et al., Vector field streamline clustering framework"),
    "quickbundles": Method("QuickBundles", False, "Garyfallidis et al. 2012, Frontiers in Neuroscience 6:175"),
}
