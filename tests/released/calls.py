"""What a release promises, as calls whose answers are stored beside this file.

Run in a checkout of a release, ``python calls.py FOLDER`` writes that release's answers and stored
objects to FOLDER. Those of a past release are never written again.
"""

import dataclasses
import gzip
import importlib
import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import emvs_lib
from emvs_lib import EMVSClassifier, emvs_path, ridge, sdca, simulate, ssvs, studies
from emvs_lib.datasets import Dataset

MODULES = "datasets links notebook plots prior ridge sdca simulate studies".split()
STUDY = studies.Settings(beta_max=[2], replicates=3, n=40, p=120, k=4)
GRIDS = {"logit": np.geomspace(0.5, 30, 9), "probit": np.geomspace(5e-4, 0.05, 9)}
SHAPES = {"wide": (24, 40), "tall": (60, 6)}


def problem(n, p):
    X = simulate.ar1(n, p, random_state=0)
    return X, simulate.response(X[:, [0, 3]], [2.5, -2], intercept=0.5, random_state=1)


def study_frame():
    """A study with names, a covariate, a duplicate and a constant."""
    X, y = problem(30, 40)
    frame = pd.DataFrame(X).add_prefix("g").assign(twin=-X[:, 0], flat=1.0)
    return frame, pd.Series(np.where(y, "tumour", "normal"), name="status")


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, "" if p.default is p.empty else repr(p.default)] for p in found]


def surface():
    """Map each public name to its parameters, or to None if it is not called."""
    found = {}
    owners = {"": emvs_lib} | {f"{m}.": importlib.import_module(f"emvs_lib.{m}") for m in MODULES}
    for prefix, module in owners.items():
        for name in module.__all__:
            item = getattr(module, name)
            is_ours = inspect.isclass(item) and not issubclass(item, Exception)
            found[prefix + name] = parameters(item) if is_ours or inspect.isfunction(item) else None
            bases = [c for c in item.__mro__ if "emvs_lib" in c.__module__] if is_ours else []
            for member, value in (pair for base in bases for pair in vars(base).items()):
                if member[0] != "_" and not member.endswith("_request"):
                    called = inspect.isfunction(value)
                    found[f"{prefix}{name}.{member}"] = parameters(value) if called else None
    return found


def fields(result):
    """Return the numbers among the public attributes of a result."""
    names = getattr(result, "_fields", None) or [f.name for f in dataclasses.fields(result)]
    values = {name: np.asarray(getattr(result, name)) for name in names if name != "history"}
    return {name: value for name, value in values.items() if value.dtype.kind in "biuf"}


def results():
    """Yield a name and a result for each pinned call."""
    for shape, (n, p) in SHAPES.items():
        X, y = problem(n, p)
        d = np.linspace(0.2, 5, p)
        for link in "logit", "probit":
            for solver in "exact", "sdca":
                for variant, nu0 in ("published", GRIDS[link]), ("map", [0.01, 0.05]):
                    path = emvs_path(X, y, nu0, link, variant, solver, random_state=0)
                    yield f"path {shape} {link} {solver} {variant}", path
        options = {"b": 1, "temperature": 2, "start": "ridge", "d0": 0.1, "history": True}
        yield f"history {shape}", emvs_path(X, y, 2, **options).history[0]
        for step in ridge.linear, ridge.logistic, ridge.probit:
            for intercept in False, True:
                yield (
                    f"ridge {shape} {step.__name__} {intercept}",
                    step(X, y, d, intercept=intercept),
                )
        for step in sdca.logistic, sdca.squared:
            yield f"sdca {shape} {step.__name__}", step(X, y, d, n_steps=101, random_state=0)
        for sampler, nu1 in ("plain", 1), ("tuned", 1), ("tuned", 5):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The chains have not mixed")
                run = ssvs(X, y, sampler=sampler, nu1=nu1, n_sweeps=60, random_state=0)
            yield f"ssvs {shape} {sampler} {nu1}", run
    yield "study", studies.selection_study(STUDY)


def numbers():
    return {f"{call}: {k}": v for call, result in results() for k, v in fields(result).items()}


def stored_objects():
    X, y = study_frame()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have not mixed")
        run = ssvs(X, y, n_sweeps=50, n_chains=2, random_state=0)
    return {
        "classifier": EMVSClassifier(covariates=["g7"]).fit(X, y),
        "point_mass": EMVSClassifier("probit", nu0=0).fit(X.to_numpy(), y.to_numpy()),
        "path": emvs_path(X, y, [2, 9], history=True),
        "ssvs": run,
        "dataset": Dataset(X, y, pd.DataFrame({"number": range(X.shape[1])}, X.columns)),
    }


def answers(objects):
    """Ask the stored objects everything, and return the answers as text and numbers."""
    X, _ = study_frame()
    path, run, data = objects["path"], objects["ssvs"], objects["dataset"]
    said = {f"path {name}": value for name, value in fields(path).items()}
    said |= {f"history {name}": value for name, value in fields(path.history[1]).items()}
    said |= {f"ssvs {name}": value for name, value in fields(run).items()}
    said |= {"path proba": path.predict_proba(X), "path genes": path.summary(1).index}
    said |= {"ssvs coef": run.coef, "ssvs trace": run.trace(0), "ssvs selected": run.selected}
    said |= {"data X": data.X, "data y": data.y, "data genes": data.genes}
    for name, new in ("classifier", X), ("point_mass", X.to_numpy()):
        model = objects[name]
        summary, top = model.summary(), model.top_models(20)
        asked = {
            "proba": model.predict_proba(new),
            "labels": model.predict(new),
            "transform": model.transform(new),
            "names": model.get_feature_names_out(),
            "ranking": summary.index,
            "summary": summary[["inclusion", "coef", "selected"]].astype(float),
            "groups": summary["group"],
            "top": top["variables"].map(repr),
            "top probability": top["probability"],
            "spikes": model.spikes_.reset_index()[["nu0", "probability", "weight"]],
            "duplicates": repr(model.duplicates_),
        }
        for attribute in "inclusion_", "coef_", "intercept_", "classes_", "n_features_in_":
            asked[attribute] = getattr(model, attribute)
        said |= {f"{name} {question}": answer for question, answer in asked.items()}
    arrays = {question: np.asarray(answer) for question, answer in said.items()}
    return {key: a.astype(str) if a.dtype == object else a for key, a in arrays.items()}


def record(folder):
    folder.mkdir()
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items()]
    (folder / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    objects = stored_objects()
    (folder / "objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(objects), mtime=0))
    for name, arrays in ("numbers", numbers()), ("answers", answers(objects)):
        plain = json.dumps({key: value.tolist() for key, value in arrays.items()})
        (folder / f"{name}.json.gz").write_bytes(gzip.compress(plain.encode(), mtime=0))
    studies.selection_study(STUDY).save("study", folder)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
