"""The choice models in torch, with an effect of each position that is learned."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from popbias_gym.model.choice import Cascade, ChoiceModel, PositionBased, Softmax


class LearnedChoice(NamedTuple):
    """Functions of the positions' effects, shape (M,).

    Attributes:
        chances: Each position's chance of selection. It also takes slates' dispositions (B, M),
            and flags for the positions that are filled.
        fixed: The same model without gradients, as the search for the best slate takes it.
    """

    chances: Callable[[Tensor, Tensor, Tensor], Tensor]
    fixed: Callable[[Tensor], ChoiceModel]


def as_array(tensor: Tensor) -> Any:
    """A C-ordered float64 array, as kernels take."""
    return np.ascontiguousarray(tensor.detach().cpu().numpy(), np.float64)


def _softmax_chances(effect: Tensor, disposition: Tensor, shown: Tensor) -> Tensor:
    logits = (disposition + effect).masked_fill(~shown, -torch.inf)
    return nn.functional.pad(logits, (0, 1)).softmax(1)[:, :-1]


def _position_chances(effect: Tensor, disposition: Tensor, shown: Tensor) -> Tensor:
    return disposition.sigmoid() * shown * _examination(effect)


def _cascade_chances(effect: Tensor, disposition: Tensor, shown: Tensor) -> Tensor:
    attraction = disposition.sigmoid() * shown
    return attraction * nn.functional.pad(1 - attraction[:, :-1], (1, 0), value=1.0).cumprod(1)


def _examination(effect: Tensor) -> Tensor:
    return (effect - effect.max()).exp()


LEARNED_CHOICES: dict[type, LearnedChoice] = {
    Softmax: LearnedChoice(_softmax_chances, lambda effect: Softmax(as_array(effect))),
    PositionBased: LearnedChoice(
        _position_chances, lambda effect: PositionBased(as_array(_examination(effect)), 0.0, False)
    ),
    Cascade: LearnedChoice(_cascade_chances, lambda effect: Cascade(len(effect), 0.0, False)),
}
