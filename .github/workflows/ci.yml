# This workflow has not been run on GitHub. The script that `test` calls is the project's own CI.
name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    env:
      TORCH: cpu # two copies of the default build would fill the disk
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: bash .ci/run

  # The commands that docs/install.md gives for use without make.
  # They have not been run on either of these systems.
  smoke:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: python -m pip install -c constraints.txt -e .
      - name: Train and draw every notebook at the smallest size
        run: python -m fl_helpers figures --preset smoke
      - name: Redraw the training figures from the shipped trials
        run: python -m fl_helpers figures --preset paper --only 05
