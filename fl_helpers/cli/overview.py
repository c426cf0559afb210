"""What the command shows as it runs: one bar, and a line for each notebook that has ended."""

from pathlib import Path
from time import monotonic

from tqdm import tqdm

from fl_helpers.running.progress import LiveBar, bar, wipe_bar


class Overview(LiveBar):
    """The bar counts notebooks, unless one of them trains for long enough to know its time left."""

    def __init__(self, notebooks: int) -> None:
        super().__init__()
        self._total, self._ended = notebooks, 0
        self._began: dict[Path, float] = {}

    def begin(self, notebook: Path) -> Path:
        """Returns the file in which the notebook's kernel is to keep its bar."""
        (self._folder / notebook.name).touch()
        self._began[notebook] = monotonic()
        return self._folder / notebook.name

    def end(self, notebook: Path, trials: str) -> None:
        self._ended += 1
        time = tqdm.format_interval(monotonic() - self._began.pop(notebook))
        wipe_bar()
        line = f"[{self._ended}/{self._total}] {notebook.stem} took {time}. {trials}"
        print(f"{line.rstrip()}\n", end="", flush=True)  # in one piece

    def bar_of(self, notebook: Path) -> str:
        """The bar of a notebook that has begun. It is empty unless the notebook is training."""
        return (self._folder / notebook.name).read_text(encoding="utf-8")

    def text(self) -> str:
        running = list(self._began)
        for notebook in running:
            if (training := self.bar_of(notebook)).endswith(" left"):
                return notebook.stem + training.removeprefix("Training")
        names = ", ".join(notebook.stem for notebook in running)
        gone = tqdm.format_interval(monotonic() - self._start)
        details = f"{self._ended} of {self._total} done, {gone} gone. Now: {names}"
        return bar("Notebooks", self._ended / self._total, details)
