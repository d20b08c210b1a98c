"""A package for each paper, with `run(ledger)` and the paper's model in `model.py`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Paper:
    """`data` opens the paper's page. `seconds` is a rough time, by which runs are ordered."""

    authors: str
    subject: str
    data: str
    seconds: int


PAPERS = {
    "qiu_wang": Paper(
        "Qiu and Wang",
        "a tea network whose probabilities of disruption are uncertain",
        "The paper states all its data but the ends of its chords, so its numbers are real "
        "targets. Each table and figure is made twice: as published, and corrected, which is the "
        "model as the paper states it.",
        40,
    ),
    "mohammaddust": Paper(
        "Mohammaddust et al.",
        "lean and responsive designs for a gear-pin maker",
        "The paper states its costs and times, and withholds demand, the budget Γ and the weights "
        "λ₁ and λ₂ of (24). Our case takes the peaks of markets 3 and 4 from its shortfalls, fits "
        "market 2 to one profit, and keeps market 1 too small to open, so a match with those is no "
        "evidence. Stock may be drawn only while its supplier is late. A statement about flows "
        "holds only if it is true of every optimum. Tables 1 and 2 survey the literature.",
        100,
    ),
    "golpira": Paper(
        "Golpîra",
        "an opportunistic chain with a cautious retailer",
        "The paper gives ranges but no data, so its claims are tested on instances drawn from "
        "those ranges. The status rests on its own split, in which the follower picks the "
        "retailer. As in its text, α is the share of the samples in the tail.",
        60,
    ),
    "ghavamifar": Paper(
        "Ghavamifar and Makui",
        "a producer and its resellers under disruption",
        "The paper gives only the size of its random instances, so its claims are tested on ours "
        "of that size. As in its appendix, the producer opens centres and the resellers choose "
        "everything else, though its prose has the producer set prices too. Their ties go to the "
        "producer.",
        130,
    ),
    "ghomi_avili": Paper(
        "Ghomi-Avili et al.",
        "a closed loop that competes on price",
        "The paper gives neither its company's data nor their size, so its claims are tested on "
        "generated instances. Its model is repaired so that goods are conserved, and revenue is "
        "exact. (32) swaps the two slopes against their definitions. We follow the definitions, "
        "and so must drop (10), which changes the demand behind every result.",
        110,
    ),
}
