"""The built-in problems. Each is a function of keyword-only parameters, in a file of its own.

To add one, write such a file and list it in PROBLEMS. `decpomdp list` shows the first line of the
file's docstring. catalog.py finds problems by name.
"""

from collections.abc import Callable

from decpomdp.envs.models.model import Model
from decpomdp.envs.problems import (
    aloha,
    box_pushing,
    box_pushing_grid,
    broadcast,
    climbing,
    cracks,
    fire_fighting,
    fire_fighting_graph,
    grid_corners,
    grid_small,
    maintenance,
    mars,
    penalty,
    qtran_matrix,
    recycling,
    rock_sample,
    sensor_grid,
    switch_riddle,
    tiger,
    tiny_hanabi,
    trade_comm,
    two_step,
    warehouse,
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
    "sensor_grid": sensor_grid.sensor_grid,
    "cracks": cracks.cracks,
    "warehouse": warehouse.warehouse,
    "rock_sample": rock_sample.rock_sample,
    "climbing": climbing.climbing,
    "penalty": penalty.penalty,
    "qtran_matrix": qtran_matrix.qtran_matrix,
    "two_step": two_step.two_step,
    "tiny_hanabi": tiny_hanabi.tiny_hanabi,
    "trade_comm": trade_comm.trade_comm,
    "switch_riddle": switch_riddle.switch_riddle,
}
