"""Label a training set on a Dask cluster, and fit a surrogate to it. Needs the dask and nep extras.

For SLURM, replace the LocalCluster with

    lifetime = ["--lifetime", "55m", "--lifetime-stagger", "4m"]  # shorter than the wall time limit
    cluster = dask_jobqueue.SLURMCluster(
        cores=1, processes=1, memory="2GB", walltime="01:00:00", worker_extra_args=lifetime
    )
    cluster.adapt(maximum_jobs=64)  # replaces the jobs that end
"""

from distributed import Client, LocalCluster

import sroase as sro

if __name__ == "__main__":  # LocalCluster's workers import this file
    atoms = sro.build_lattice("fcc", 3, "CoCrNi", a=3.56)
    calc = sro.get_calculator("Wu2026")

    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster, Client(cluster) as client:
        labels = sro.training_set(atoms, "CoCrNi", calc, count=20, database="labels.db", executor=client, seed=1)

    surrogate = sro.Surrogate.fit(labels, ["energy", "C11", "C44"])
    surrogate.write("surrogate.json")
    print(surrogate)
    raise SystemExit(0 if all(label.ok for label in labels) else 1)
