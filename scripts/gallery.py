"""figures/README.md: every figure of the manifest on one page, with the paper's first."""

from pathlib import Path

import nbformat
from compare_figures import manifest

PAPER_FIGURES = {
    "fig1_round": "Fig. 1: One round of training",
    "fig2_benchmark": "Fig. 2: Centralised training, the benchmark",
    "fig3_comparison": "Fig. 3: The paper's method against its baselines",
    "fig4_mnist_scheme1": "Fig. 4: Sweeps on MNIST, under Scheme I",
    "fig5_mnist_scheme2": "Fig. 5: Sweeps on MNIST, under uniform Scheme II",
    "fig6_synthetic_scheme1": "Fig. 6: Sweeps on the synthetic data, under Scheme I",
    "fig7_synthetic_scheme2": "Fig. 7: Sweeps on the synthetic data, under uniform Scheme II",
}
OPENING = """# Gallery

Every figure of the notebooks, at full size. Each has a PDF for print, and a CSV of its numbers.
[manifest.json](manifest.json) records the settings behind them. `make paper` writes this page.

## The paper's figures

[Reproducing the paper](../docs/reproducing.md) compares these with what the paper says."""


def gallery(root: Path) -> str:
    """The page for the project in `root`. Other figures stand under their notebook's title."""
    figures = root / "figures"
    notebook_of = {name: entry["notebook"] for name, entry in manifest(figures).items()}
    parts = [OPENING]
    for name, title in PAPER_FIGURES.items():
        if name in notebook_of:
            parts += [f"### {title}", _entry(figures, name, notebook_of.pop(name))]
    for notebook in sorted(set(notebook_of.values())):
        parts.append(f"## {_title(root / 'notebooks' / f'{notebook}.ipynb')}")
        parts += [_entry(figures, name, n) for name, n in notebook_of.items() if n == notebook]
    return "\n\n".join(parts) + "\n"


def _entry(figures: Path, name: str, notebook: str) -> str:
    kinds = [kind for kind in ("pdf", "csv", "gif") if (figures / f"{name}.{kind}").exists()]
    links = [f"[{kind.upper()}]({name}.{kind})" for kind in kinds]
    links.append(f"[notebook](../notebooks/{notebook}.ipynb)")
    return f"![{name.replace('_', ' ')}]({name}.png)\n\n`{name}`: {', '.join(links)}"


def _title(notebook: Path) -> str:
    """The heading with which a notebook opens, or else its file's name."""
    first = nbformat.read(notebook, as_version=4).cells[0]
    if first.cell_type == "markdown" and first.source.startswith("# "):
        return first.source.splitlines()[0].removeprefix("# ")
    return notebook.stem
