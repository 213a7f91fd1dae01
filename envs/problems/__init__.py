"""The built-in problems. Each is a function of keyword-only parameters, in a file of its own."""

from collections.abc import Callable

from decpomdp.envs.models.model import Model
from decpomdp.envs.problems import (
    aloha,
    box_pushing,
    box_pushing_grid,
    broadcast,
    fire_fighting,
    fire_fighting_graph,
    grid_corners,
    grid_small,
    maintenance,
    mars,
    recycling,
    tiger,
)

PROBLEMS: dict[str, Callable[..., Model]] = {
    "tiger": tiger.tiger,
    "broadcast": broadcast.broadcast,
    "box_pushing": box_pushing.box_pushing,
    "box_pushing_grid": box_pushing_grid.box_pushing_grid,
    "recycling": recycling.recycling,
    "grid_small": grid_small.grid_small,
    "grid_corners": grid_corners.grid_corners,
    "mars": mars.mars,
    "fire_fighting": fire_fighting.fire_fighting,
    "fire_fighting_graph": fire_fighting_graph.fire_fighting_graph,
    "aloha": aloha.aloha,
    "maintenance": maintenance.maintenance,
}
