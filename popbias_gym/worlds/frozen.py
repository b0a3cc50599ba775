"""Making the arrays of a frozen dataclass as frozen as its fields."""

from dataclasses import fields
from typing import Any

import numpy as np


class Frozen:
    """For the parts of a world, which running envs share and whose checksums are cached."""

    def _set(self: Any, **checked: Any) -> None:
        """Store checked values, and make the arrays among them read-only."""
        vars(self).update(checked)
        for field in fields(self):
            if isinstance(value := checked.get(field.name), np.ndarray):
                value.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)
