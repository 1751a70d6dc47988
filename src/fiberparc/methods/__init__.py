"""The methods. Each is a folder with an `assign` function, and one line of `METHODS`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """`trained` methods apply a `Model`, so their clusters correspond across subjects; the others work alone."""

    title: str
    trained: bool
    citation: str


METHODS = {
    "dfc": Method("DFC", True, "Chen et al. 2023, NeuroImage 273:120086"),
    "supwma": Method("SupWMA", True, "Xue et al. 2023, Medical Image Analysis 85:102759"),
    "dmvfc": Method("DMVFC", True, "Wang et al. 2025, IEEE ISBI"),
    "ffclust": Method("FFClust", False, "Vázquez et al. 2020, NeuroImage 220:117070"),
    "vfc": Method("VFC", False, "Xu et al. 2021, IEEE Transactions on Cognitive and Developmental Systems"),
    "quickbundles": Method("QuickBundles", False, "Garyfallidis et al. 2012, Frontiers in Neuroscience 6:175"),
}
