"""The model average behind `EMVSClassifier` (Chapters 10, 18 and 19).

`problem` states the posterior, and `average` is the whole fit in a page. A `search` among models
scored by `laplace` gives the predictions (`stacking`) and the starts of the chains (`sampling`),
whose `draws` give the probabilities, the intervals and the credible `sets`.
"""
