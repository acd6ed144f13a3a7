"""Keep the frame on the truncated normal when a parameter is fixed, so that it need not match the data."""

import math

import numpy as np

from ..._base import linalg as la
from ..._frame.model import Model, join, split
from ..._integrate.interface import Integral
from ..family import Family

_DRIFT = 0.1  # the distance of the draws' moments from the frame's along any axis, beyond noise, worth a new frame
_THINNEST = 0.25  # the least variance that is predicted in a frame: less is a sign that the model is still far off
_DRIFT_AXES = 8  # from which that axis is sought
_DRIFT_NOISE = 3  # times √(r/effective): noise alone gives two thirds of this (Marchenko and Pastur)


def followed(stepped: Model, model: Model, family: Family, batch: Integral) -> Model:
    """Move the frame to where the draws will lie: with a parameter fixed, they match the data only in part."""
    assert model.target is not None
    mean, cov = split(batch.moments if batch.control is None else batch.moments - batch.control.mean(0))
    data_mean, data_cov = split(model.target)
    if family is Family.MEAN:
        mean = data_mean
    else:  # the second moments about the known mean will match
        own, theirs = mean - family.origin(model), data_mean - family.origin(model)
        matched = data_cov + np.outer(theirs, theirs) - np.outer(own, own)
        cov = matched if la.definite(matched, -_THINNEST) else cov
    moments = join(mean, cov if la.definite(cov, 0.0) else split(batch.moments)[1])
    drift = abs(la.extreme_eigenpairs(moments - la.identity(model.rank + 1), _DRIFT_AXES)[0][0])
    if drift < _DRIFT + _DRIFT_NOISE * math.sqrt(model.rank / batch.effective):
        return stepped
    rotation = np.eye(model.rank + 1)
    rotation[1:, 1:] = stepped.white @ model.colour
    return stepped.reframed(rotation @ moments @ rotation.T)
