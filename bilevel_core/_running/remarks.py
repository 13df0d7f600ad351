"""What a result says about how its proof came about."""

from bilevel_core._running.opinions import Opinion, Weighed


def notes_on(found: Weighed, first: Opinion) -> list[str]:
    notes = []
    for opinion in found.wrong:
        assumed = "".join(f"; it assumed that {assumption}" for assumption in opinion.assumptions)
        notes.append(f"the proof by {opinion.name} was wrong and has been discarded{assumed}")
    if found.agreeing and found.lead.name != first.name:
        notes.append(f"{first.name} gave no proof that holds; this one is by {found.lead.name}")
    if found.verdict.checked is not None and not found.verdict.checked.settled:
        notes.append("the time ran out before the best plans for this decision were proven")
    return notes


def assumptions_of(found: Weighed) -> list[str]:
    """Of two proofs of the same thing, the one that assumes less counts."""
    return min((opinion.assumptions for opinion in found.agreeing or [found.lead]), key=len)


def second_opinion_on(found: Weighed, opinions: list[Opinion]) -> str | None:
    if others := [opinion for opinion in found.agreeing if opinion is not found.lead]:
        return f"confirmed by {others[-1].name}"
    later = opinions[opinions.index(found.lead) + 1 :]
    if found.agreeing and later and not found.lead.rational:
        return f"{later[-1].name} neither confirmed nor refuted the proof"
    return None
