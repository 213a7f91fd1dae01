"""Anytime local search: MBDP as the seed, then sweeps, restarts and splices."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np

from decpomdp.planners.anytime import moves
from decpomdp.planners.anytime.moves import Found, Job, P
from decpomdp.planners.graphs import tidied
from decpomdp.planners.task import Task, Stopped

LOG=[]
def plan(task: Task, *, threads: int = 1) -> None:
    pool: dict[int, Found] = {}
    spent: dict[int,float] = {}
    rng = task.rng
    H = task.horizon
    rungs = ladder(H)
    task.offer(moves.seed_policy(Job(task, H, 3, 0, rng)))
    pool[H] = Found(task.graph, task.value, 0)
    allowance = P('A0',2e7)
    while True:
        for rung in rungs:
            share = allowance * (max(rung) / H) ** P('POW',0.5) * (P('TOP',3.0) if H in rung and len(rung)==1 else 1)
            used = 0.0; n=0
            while used < share or n < len(rung):
                h = rung[n % len(rung)] if n < len(rung) else int(rng.choice(rung)); n+=1
                job = Job(task, h, int(rng.integers(P('W0',6), P('W1',16)+1)), P('SW',60) if h<=12 else P('SWL',12), rng.spawn(1)[0])
                pairs = [(a, b) for a in pool for b in pool if a + b > h and max(a,b) <= 2*h+4 and (a,b)!=(h,h)]
                w = dict(restart=P('RS',1.0)*min(1,(10/h)**2), reseed=0.5*min(1,10/h), deepen=P('DP',0.5)*(h in pool), polish=P('PO',1.0)*(h in pool and h>6), splice=P('SP',2.0)*bool(pairs))
                kind = list(w)[rng.choice(5, p=np.array(list(w.values()))/sum(w.values()))]
                if kind == 'splice':
                    a, b = pairs[rng.integers(len(pairs))]
                    found = moves.splice(job, pool[a].graph, pool[b].graph)
                elif kind in ('deepen','polish'):
                    found = getattr(moves, kind)(job, pool[h].graph)
                else:
                    found = getattr(moves, kind)(job)
                used += found.work + 1e5
                LOG.append((task.clock(),kind,h,found.value,pool[h].value if h in pool else -math.inf,found.work))
                if h not in pool or found.value > pool[h].value:
                    pool[h] = found
                    if h == H:
                        task.keep(found.graph, found.value)
                task.check()
        allowance *= P('GROW',1.5)


def ladder(horizon: int) -> list[list[int]]:
    rungs = [[horizon]]
    top = horizon - 1
    while top >= 3:
        rungs.append(list(range(max(top - 2,2), top + 1)))
        top = min(top - 3, round(top * P('RATIO',0.62)) + 2)
    return rungs[::-1]
