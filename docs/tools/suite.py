"""Draw the picture in docs/suite.md, from the stored runs."""

from pathlib import Path

from popbias_gym import suite
from popbias_gym.reporting.plot_style import png_bytes

if __name__ == "__main__":
    (Path(__file__).parents[1] / "images" / "suite.png").write_bytes(png_bytes(suite().plot()))
