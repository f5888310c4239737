"""Optimal assignment of species to sites under exact species counts."""

import heapq

import numpy as np

from sroase.core.jit import njit_cached


@njit_cached
def project_onto_counts(scores: np.ndarray, species_counts: np.ndarray, duals: np.ndarray) -> np.ndarray:
    """Return the types that maximize the summed ``scores`` (N, K) with ``species_counts[k]`` sites of species k.

    This transportation problem is solved exactly by successive shortest paths. Each site first takes the species with
    the highest score minus dual variable. Surplus sites then move one at a time along shortest paths between species.
    ``duals`` (K,) is updated in place, and warm-starts a later call with similar scores.
    """
    site_count, species_count = scores.shape
    types, surplus = np.empty(site_count, np.uint8), -species_counts
    for site in range(site_count):
        best = 0
        for k in range(1, species_count):
            best = k if scores[site, k] - duals[k] > scores[site, best] - duals[best] else best
        types[site] = best
        surplus[best] += 1
    move_count = np.abs(surplus).sum() // 2
    if move_count == 0:
        return types

    # heaps[a * K + b] holds the score lost by changing each site of species a to b. A move takes at most one site
    # from a, so only the `move_count + 1` smallest losses are needed.
    heaps = []
    for a in range(species_count):
        members = np.flatnonzero(types == a)
        for b in range(species_count):
            heap = [(np.inf, -1)]
            if a != b:
                for member in members:
                    site = int(member)
                    loss = np.float64(scores[site, a]) - np.float64(scores[site, b])
                    if len(heap) == 1 and heap[0][1] < 0:
                        heap[0] = (-loss, site)
                    elif len(heap) <= move_count:
                        heapq.heappush(heap, (-loss, site))
                    elif -loss > heap[0][0]:
                        heapq.heapreplace(heap, (-loss, site))
                heap = [(-gain, site) for gain, site in heap if site >= 0]
                heap.append((np.inf, -1))
                heapq.heapify(heap)
            heaps.append(heap)

    distance, previous, visited = (
        np.empty(species_count),
        np.empty(species_count, np.int64),
        np.empty(species_count, np.bool_),
    )
    for _ in range(move_count):
        for k in range(species_count):
            distance[k], previous[k], visited[k] = 0.0 if surplus[k] > 0 else np.inf, -1, False
        while True:  # Dijkstra's algorithm, ending at the nearest species with a deficit.
            a = -1
            for k in range(species_count):
                a = k if not visited[k] and (a < 0 or distance[k] < distance[a]) else a
            visited[a] = True
            if surplus[a] < 0:
                break
            for b in range(species_count):
                heap = heaps[a * species_count + b]
                while heap[0][1] >= 0 and types[heap[0][1]] != a:
                    heapq.heappop(heap)
                path_length = distance[a] + heap[0][0] - duals[a] + duals[b]
                if not visited[b] and path_length < distance[b]:
                    distance[b], previous[b] = path_length, a
        for k in range(species_count):
            duals[k] -= min(distance[k], distance[a])
        surplus[a] += 1
        while previous[a] >= 0:
            site = heaps[previous[a] * species_count + a][0][1]
            types[site] = a
            for b in range(species_count):
                if b != a:
                    heapq.heappush(
                        heaps[a * species_count + b], (np.float64(scores[site, a]) - np.float64(scores[site, b]), site)
                    )
            a = previous[a]
        surplus[a] -= 1
    duals -= duals.mean()
    return types
