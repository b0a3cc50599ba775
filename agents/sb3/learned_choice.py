"""The choice models in torch, with an effect of each position that is learned."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import kernel
from popbias_gym.model.choice import CHOICE_MODELS, Cascade, ChoiceModel, PositionBased, Softmax
from popbias_gym.model.slates import fill_and_pad
from popbias_gym.model.workspace import new_workspace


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


class ChoiceHead(nn.Module):
    """How users choose among the items shown, given each one's disposition.

    Args:
        choice: The kind of choice model. The effects of positions are learned.
    """

    def __init__(self, slate_size: int, choice: str) -> None:
        super().__init__()
        self.choice, self.kind = choice, CHOICE_MODELS[choice]
        self.position_effect = nn.Parameter(torch.zeros(slate_size))

    def chances(self, disposition: Tensor, shown: Tensor) -> Tensor:
        """The chance that each position of slates (B, M) is selected; `shown` flags filled ones."""
        return LEARNED_CHOICES[self.kind].chances(self.position_effect, disposition, shown)

    def choice_model(self) -> ChoiceModel:
        """The same chances, in the form that the search for the best slate takes."""
        return LEARNED_CHOICES[self.kind].fixed(self.position_effect)

    def loss(self, disposition: Tensor, shown: Tensor, selected: Tensor) -> Tensor:
        """Minus the log-likelihood of the selections, for a round."""
        chances = self.chances(disposition, shown)
        if self.kind.selects_several:
            likelihood = torch.where(selected, chances, 1 - chances)
        else:
            likelihood = torch.where(
                selected.any(1), (chances * selected).sum(1), 1 - chances.sum(1)
            )
        return -(likelihood.clamp(min=0) + 1e-7).log().sum() / len(chances)

    def best_slates(self, worth: Tensor, disposition: Tensor, available: Tensor | None) -> Tensor:
        """The slates (B, M) whose selections are worth most. The arguments have shape (B, N)."""
        scores = as_array(worth), as_array(disposition)
        if not (np.isfinite(scores[0]).all() and np.isfinite(scores[1]).all()):
            raise ValueError(
                "the network's scores are not finite; look for NaN or infinity in the observations "
                "and rewards, or lower learning_rate"
            )
        flags = np.ones(worth.shape, np.bool_) if available is None else available.cpu().numpy()
        slates = np.empty((len(worth), len(self.position_effect)), np.int64)
        _fill_slates(self.choice_model(), *scores, np.ascontiguousarray(flags), slates)
        return torch.as_tensor(slates, device=worth.device)


@kernel
def _fill_slates(
    model: ChoiceModel,
    worth: FloatArray,
    disposition: FloatArray,
    available: FlagArray,
    slates: IntArray,
) -> None:
    work = new_workspace(worth.shape[1], slates.shape[1])
    for row in range(len(slates)):
        fill_and_pad(model, worth[row], disposition[row], work, slates[row], available[row])


def random_slates(obs: Any, slate_size: int) -> Tensor:
    keys = torch.rand_like(obs["selection_counts"])
    return (keys + (obs["available"] > 0) if "available" in obs else keys).topk(slate_size).indices
