"""Stan's default run as a whole command: PROGRAM DATA OUT. It saves each variable's draws."""

import os
import re
import sys

import numpy as np
import stanli


def main() -> None:
    program, data, out = sys.argv[1:]
    fit = stanli.Model(program, data).sample(parallel_chains=len(os.sched_getaffinity(0)), refresh=0)
    draws, places = np.vstack(fit.draws()), {}
    for column, name in enumerate(fit.names):
        places.setdefault(re.split(r"[.[]", name)[0], []).append(
            (column, *map(int, re.findall(r"[.[,](\d+)", name)))
        )
    variables = {"divergent__": fit["divergent__"]}
    for name, entries in places.items():
        columns, *indices = np.array(entries).T
        variables[name] = np.empty((len(draws), *(index.max() for index in indices)))
        variables[name][:, *(index - 1 for index in indices)] = draws[:, columns if indices else columns[0]]
    np.savez(out, **variables)


if __name__ == "__main__":
    main()
