"""The rule for further estimates that a result makes when asked, such as margins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from svycausal.analysis.estimator import Fitted
from svycausal.analysis.infer import infer_and_pool
from svycausal.analysis.pooling import once_each
from svycausal.results.result import Result, Rule
from svycausal.results.subgroups import stack_results


def further_estimates(
    title: str, variance: list[str], *, keeps_notices: bool = True
) -> Rule[Fitted, Result]:
    """Return the rule that pools fits by Rubin's rules, and joins the subgroups' rows.

    `variance` is for the header. The fits' own notices are printed, and with `keeps_notices` so
    are those of the result that they come from.
    """

    def pool(fits: Sequence[Fitted], source: Result) -> Result:
        notices = once_each([fit.notices for fit in fits])
        if keeps_notices:
            notices += source._record.notices
        record = replace(source._record, title=title, notices=tuple(notices))
        return source._derived(infer_and_pool(fits), record, Variance=variance)

    return Rule(pool=pool, stack=stack_results)
