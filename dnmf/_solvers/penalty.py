"""Penalties, as changes to the subproblem that every solver sees."""

from dataclasses import asdict, dataclass

from dnmf._checks import check_number


@dataclass(frozen=True, kw_only=True)
class Penalty:
    """Adds l1_w ΣW + l1_h ΣH + ½ l2_w ‖W‖² + ½ l2_h ‖H‖² to the objective."""

    l1_w: float = 0.0
    l1_h: float = 0.0
    l2_w: float = 0.0
    l2_h: float = 0.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            object.__setattr__(self, name, check_number(name, value))


def weights(penalty: Penalty, side: str) -> tuple[float, float]:
    """The L1 and L2 weights of one factor."""
    return (penalty.l1_w, penalty.l2_w) if side == "W" else (penalty.l1_h, penalty.l2_h)
