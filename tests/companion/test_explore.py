"""A figure to play with, where there is nobody to move its sliders."""

from standin import FLOW

from fluidlib.companion import parameters, style
from fluidlib.companion.notebook import Run


def test_the_caption_names_any_kind_of_default(tmp_path):
    def draw(service_law="Erlang", load=0.5, **others):
        return style.canvas()[0]

    run = Run(FLOW, parameters.defaults(FLOW) | {"out": str(tmp_path)})
    run.explore(draw, "Mine.", service_law=["Erlang", "Weibull"], load=[0.5, 0.9], more=[1, 2])
    assert "service law = Erlang, load = 0.5," in run.tables["contents"]["caption"][0]
