"""A failed export leaves the old file, and an appended one keeps all that the file held."""

import zipfile

import docx
import openpyxl
import pytest
from matplotlib.figure import Figure

import svycausal as sc
from svycausal import SvyCausalError
from tests.helpers import clustered


def parts_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("append", [False, True])
@pytest.mark.parametrize(("export", "name"), [("to_excel", "a.xlsx"), ("to_docx", "a.docx")])
def test_a_full_disk_leaves_the_old_file(export, name, append, design, tmp_path):
    resource = pytest.importorskip("resource")
    write = getattr(sc.svy_mean("y", design), export)
    write(tmp_path / name)
    before, usual = (tmp_path / name).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, usual[1]))
    try:
        with pytest.raises(SvyCausalError, match="nothing was changed"):
            write(tmp_path / name, append=append)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_appending_copies_the_users_sheets_and_keeps_both_styles(design, tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.title = "table 2"
    book.active.append([0.5, "=A1*2", "text"])
    book.active["A1"].number_format = "0.0000%"
    book.save(path)
    before = parts_of(path)
    result = sc.svy_glm("y ~ x1", design)
    result.to_excel(path, append=True)
    result.to_excel(tmp_path / "alone.xlsx")
    after = parts_of(path)
    changed = {name.rpartition("/")[2] for name in before if before[name] != after[name]}
    assert changed <= {
        "workbook.xml",
        "workbook.xml.rels",
        "styles.xml",
        "[Content_Types].xml",
        ".rels",
    }
    book = openpyxl.load_workbook(path)
    assert book.sheetnames == ["table 2", "Table 3"]
    assert book.active["A1"].number_format == "0.0000%"

    def looks(sheet):
        cells = [cell for row in sheet.iter_rows() for cell in row]
        return [(c.value, c.number_format, c.font.name, c.font.b, repr(c.border)) for c in cells]

    assert looks(book["Table 3"]) == looks(openpyxl.load_workbook(tmp_path / "alone.xlsx").active)


@pytest.mark.parametrize("name", ["_SMOKER", "pay$1$"])
def test_a_legend_shows_any_name(name, data):
    design = clustered(data.rename(columns={"t": name}))
    for draw in (
        sc.svy_km(f"Surv(x2, yb) ~ `{name}`", design).plot,
        sc.svy_concentration("yb ~ y", design, by=f"`{name}`").plot,
        lambda ax: sc.svy_ipw(f"y ~ `{name}` | x1", design).plot("overlap", ax=ax),
        sc.svy_table({f"{name} {k}": sc.svy_glm("y ~ x1 + x2", design) for k in (1, 2)}).plot,
    ):
        texts = [text.get_text() for text in draw(ax=Figure().subplots()).get_legend().get_texts()]
        assert sum(name.replace("$", r"\$") in text for text in texts) >= 2


@pytest.mark.parametrize("margin", ["1133.8582677", None])
def test_appending_to_a_document_with_odd_page_settings(margin, design, tmp_path):
    document = docx.Document()
    settings = document.element.body.sectPr
    if margin:
        settings.pgMar.set(docx.oxml.ns.qn("w:left"), margin)
    else:
        document.element.body.remove(settings)
    document.save(tmp_path / "a.docx")
    sc.svy_mean("y", design).to_docx(tmp_path / "a.docx", append=True)
    assert len(docx.Document(tmp_path / "a.docx").tables) == 1
