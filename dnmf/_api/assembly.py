"""A `Result`, from what a call has delivered or a store has held."""

import numpy as np

from dnmf._api.result import Result
from dnmf._api.saving import SCALARS
from dnmf._run.results import Outcome
from dnmf._types import Json

_PRIVATE = ("cosines", "labels", "vectorizer", "preparation", "origin", "stored_at")


def assemble(outcome: Outcome) -> Result:
    fields: Json = outcome._asdict() | {"history": list(outcome.history)}
    summary = fields.pop("summary")
    fields |= {name: summary[name] for name in (*SCALARS, "settings")}
    fields |= {f"_{name}": fields.pop(name) for name in _PRIVATE}
    fields["passes"] = summary.get("passes")
    if "ids" in summary:
        fields |= {"_ids": tuple(summary["ids"]), "_next_id": summary["next_id"]}
        fields["changes"] = summary["changes"]
    if "stability" in summary:
        fields |= {"stability": np.array(summary["stability"]), "_starts": summary["starts"]}
    return Result(**fields, weights=np.array(summary["weights"]), _norm=summary["norm"])
