"""Time a whole manuscript beside the estimates that it shows.

Usage: python -m benchmarks.manuscript [ROWS]
"""

import sys
import tempfile
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path

import svycausal as sc

EVENT = "Surv(months, died)"
ADJUSTED = "age + female + smoker"
COVARIATES = {"Model 1": "1", "Model 2": "age + female", "Model 3": ADJUSTED}
SUBGROUPS = {"female": "age + smoker", "smoker": "age + female", "older": ADJUSTED}
CURVE = f"{EVENT} ~ rcs(income, 4) + {ADJUSTED}"
MATCHED = f"died ~ poor | {ADJUSTED}"


def prepared(design: sc.SurveyDesign) -> sc.SurveyDesign:
    return (
        design.subset("age >= 40", label="Aged 40 or over")
        .assign(
            quartile="ntile(income, 4)", poor="income < quantile(income, 0.3)", older="age >= 65"
        )
        .label(quartile="Quartile of income", poor="Low income", age="Age, years", died="Died")
    )


def descriptions(design: sc.SurveyDesign) -> list[sc.Report]:
    return [
        sc.svy_table_one(ADJUSTED, design, by="quartile"),
        sc.svy_table_one("female + smoker", design, by="poor", percent="row", spread="ci"),
    ]


def manuscript(design: sc.SurveyDesign, path: Path) -> None:
    """Go from the design to a Word file of six tables, and the numbers of the curve."""
    design = prepared(design)
    models = {
        name: sc.svy_cox(f"{EVENT} ~ quartile + {terms}", design)
        for name, terms in COVARIATES.items()
    }
    matched = sc.svy_match(MATCHED, design, caliper=0.2, effect="risk_ratio")
    tables = [
        design.flow(),
        *descriptions(design),
        sc.svy_table(models, rows=["quartile"], style="medical"),
        sc.svy_subgroups(
            sc.svy_cox, f"{EVENT} ~ poor + {ADJUSTED}", design, by=list(SUBGROUPS), term="poor"
        ),
        sc.svy_table({"Matched": matched}, style="medical"),
    ]
    for number, table in enumerate(tables):
        table.to_docx(path, append=number > 0)
    sc.svy_cox(CURVE, design).margins("income")


def models_alone(design: sc.SurveyDesign) -> None:
    """Fit each model that the manuscript rests on, those for the trends too."""
    for terms in COVARIATES.values():
        sc.svy_cox(f"{EVENT} ~ quartile + {terms}", design)
        sc.svy_cox(f"{EVENT} ~ as.numeric(quartile) + {terms}", design)
    sc.svy_cox(f"{EVENT} ~ poor + {ADJUSTED}", design)
    for by, terms in SUBGROUPS.items():
        sc.svy_cox(f"{EVENT} ~ poor + {terms}", design, by=by)
    sc.svy_match(MATCHED, design, caliper=0.2, effect="risk_ratio")
    sc.svy_cox(CURVE, design)


def fastest(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=3))


def main() -> None:
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    print("| Rows | Models | Both Table 1s | Manuscript | Over the models | Over both |")
    print("|---|---|---|---|---|---|")
    for rows in [int(text) for text in sys.argv[1:]] or [20_000, 500_000]:
        design = sc.SurveyDesign(sc.datasets.simulated_mortality(rows), "weight", "stratum", "psu")
        ready = prepared(design)
        models = fastest(lambda ready=ready: models_alone(ready))
        described = fastest(lambda ready=ready: descriptions(ready))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "tables.docx"
            whole = fastest(lambda design=design, path=path: manuscript(design, path))
        print(
            f"| {rows:,} | {models:.2f} | {described:.2f} | {whole:.2f} | {whole / models:.2f} "
            f"| {whole / (models + described):.2f} |"
        )


if __name__ == "__main__":
    main()
