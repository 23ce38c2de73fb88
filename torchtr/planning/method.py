"""Chooses between the trust-region method and the one for minibatches."""

from ..options import Options
from ..plan import MINIBATCH, TRUST_REGION, Choice
from .facts import Evidence, Facts

# One trust-region step on more variables than this takes more memory than a whole run on minibatches. So
# a loop over `step` starts on those, and turns back if its second closure gives what the first did.
MAX_VARIABLES_BEFORE_EVIDENCE = 200_000
# On minibatches a row's own gradient costs a backward pass. With more rows than this, three passes serve all.
MAX_ROWS_WITH_JACOBIAN = 2
# But rows with two limits pull both ways, and curved ones that are coupled, as a covariance's, swing about
# without their Jacobian. So with such a row it is kept for up to so many rows, and so many entries.
MAX_TWO_SIDED_ROWS, MAX_KEPT_ENTRIES = 32, 2**22


def choose_method(options: Options, facts: Facts) -> Choice:
    """Choose the method for the next step."""
    if options.minibatch is False:
        return Choice(TRUST_REGION, "minibatch=False")
    if options.minibatch and not facts.in_solve:
        return Choice(MINIBATCH, "minibatch=True")
    if facts.evidence is Evidence.MINIBATCHES:
        return Choice(MINIBATCH, "the steps bring minibatches; if they do not, pass minibatch=False")
    if facts.evidence is Evidence.NONE and facts.variables > MAX_VARIABLES_BEFORE_EVIDENCE:
        return Choice(
            MINIBATCH,
            f"with over {MAX_VARIABLES_BEFORE_EVIDENCE:,} variables the steps are taken to bring "
            "minibatches, until two agree; if they do not, pass minibatch=False",
        )
    if facts.in_solve:
        return Choice(TRUST_REGION, "a solve is about one fixed problem")
    return Choice(TRUST_REGION, "the steps have not been seen to bring minibatches")


def watches_for_minibatches(options: Options) -> bool:
    """Tell whether the trust-region method is to look out for minibatches."""
    return options.minibatch is not False


def watches_for_fixed_closure(options: Options) -> bool:
    """Tell whether the method for minibatches is to look out for a closure that has stopped changing."""
    return options.minibatch is None


def has_only_minibatches(options: Options) -> bool:
    """Tell whether every step is on a minibatch, so that it needs no closure and no full precision."""
    return options.minibatch is True


def keeps_jacobian(facts: Facts) -> bool:
    """Tell whether a run on minibatches is to keep the average Jacobian."""
    return 0 < facts.rows <= MAX_ROWS_WITH_JACOBIAN or (facts.has_two_sides and asks_for_sides(facts))


def asks_for_sides(facts: Facts) -> bool:
    """Tell whether a row with two limits would decide that."""
    is_small = facts.rows * facts.variables * facts.members <= MAX_KEPT_ENTRIES
    return MAX_ROWS_WITH_JACOBIAN < facts.rows <= MAX_TWO_SIDED_ROWS and is_small
