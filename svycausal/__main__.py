"""`python -m svycausal` prints a first analysis of a real survey."""

from svycausal import SurveyDesign, datasets, svy_ipw


def main() -> None:
    """Print the weighted difference in high cholesterol between women and men in NHANES."""
    design = SurveyDesign(
        datasets.nhanes(), weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU"
    )
    design = design.assign(female="RIAGENDR == 2")
    print(svy_ipw("HI_CHOL ~ female | agecat + factor(race)", design))


if __name__ == "__main__":
    main()
