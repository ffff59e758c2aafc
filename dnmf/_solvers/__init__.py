"""Methods for the subproblem: frozen settings, (X, A, G) in, X out."""

from dnmf._checks import check_choice
from dnmf._solvers.additive import Additive
from dnmf._solvers.base import Solver
from dnmf._solvers.exact import BPP, ActiveSet, Newton
from dnmf._solvers.gz import GZ
from dnmf._solvers.hals import HALS
from dnmf._solvers.mu import MU
from dnmf._solvers.pg import PG, DirectPG

SOLVERS: dict[str, Solver] = {
    "e-hals": HALS(extrapolate=True),
    "a-hals": HALS(),
    "hals": HALS(alpha=0),
    "e-mu": MU(extrapolate=True),
    "a-mu": MU(),
    "mu": MU(alpha=0),
    "a-pg": PG(alpha=0.5),
    "pg": PG(),
    "direct-pg": DirectPG(),
    "bpp": BPP(),
    "active-set": ActiveSet(),
    "newton": Newton(),
    "additive": Additive(),
    "gz": GZ(),
}


def resolve(solver: str | Solver) -> Solver:
    if isinstance(solver, Solver):
        return solver
    return SOLVERS[check_choice("solver", solver, SOLVERS)]


def name_of(solver: Solver) -> str:
    return next((name for name, known in SOLVERS.items() if known == solver), repr(solver))
