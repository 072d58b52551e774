"""`python -m svycausal` prints a first analysis of a real survey."""

from svycausal import SurveyDesign, datasets, svy_match


def main() -> None:
    """Compare the blood lead of smokers in NHANES with that of their matched controls."""
    nhanes = datasets.nhanes2017()
    design = SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU")
    adults = design.subset("age >= 20").assign(smoker="smokes %in% c('some days', 'every day')")
    formula = "lead ~ smoker | age + sex + race + education + income"
    print(svy_match(formula, adults, replace=True))


if __name__ == "__main__":
    main()
