"""The model average and its panel, as scikit-learn estimators."""

from emvs_lib._estimator.classifier import EMVSClassifier
from emvs_lib._estimator.panel import EMVSPanel

__all__ = ["EMVSClassifier", "EMVSPanel"]
