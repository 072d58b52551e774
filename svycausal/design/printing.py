"""The text that a design prints."""

import textwrap

from svycausal.design.survey import Imputation, Survey


def summarise(survey: Survey) -> str:
    """Describe the design, the subset, the weights and the degrees of freedom, a line for each."""
    rows = survey.active_rows
    weights = survey.weights[rows]
    lines = [f"Survey design: {survey.describe()}"]
    if survey.subsets:
        lines.append(f"Subset of {len(survey.data):,} rows: {'; '.join(survey.subsets)}")
    lines.append(
        f"{len(rows):,} rows, with weights from {_format_weight(weights.min())} to "
        f"{_format_weight(weights.max())} that total {_format_weight(weights.sum())}"
    )
    if zero_weight_count := len(survey.domain_rows) - len(rows):
        lines.append(f"{zero_weight_count:,} more with zero weight")
    if survey.imputation:
        lines += _describe_imputation(survey.imputation)
    lines.append(f"{survey.degrees_of_freedom(rows):,g} degrees of freedom")
    return "\n".join(textwrap.fill(line, 88, subsequent_indent="  ") for line in lines)


def _describe_imputation(record: Imputation) -> list[str]:
    """Return a line on the versions, and one for each method that `impute` used."""
    columns_by_method: dict[str, list[str]] = {}
    for column, method in record.methods.items():
        columns_by_method.setdefault(method, []).append(column)
    lines = [record.describe()]
    if record.clusters:
        lines = [f"{record.describe()}, with a random effect for each of {record.clusters}"]
    for method, columns in columns_by_method.items():
        lines.append(f"  {method}: {', '.join(columns)}")
    return lines


def _format_weight(weight: float) -> str:
    return f"{weight:,.0f}" if weight >= 1000 else f"{weight:.4g}"
