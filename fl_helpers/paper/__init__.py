"""The paper, and nothing else: its mathematics and its algorithm, in NumPy and SciPy.

Start with `algorithm.py`. This table says where each part of the paper is.

    In the paper          What it is                            File and name
    --------------------  ------------------------------------  ---------------------------------
    Section II            The radio's parameters                network.py: Network
    Section II-A          Stations, cells and distances         geometry.py: typical_distances
    Section II-B          What the station knows                cell.py: Cell
      Algorithm 1         Training over links that fail         algorithm.py: train
      (3) and (4)         Scheme I and Scheme II                scheduling.py: sample_blocks
      (6)                 The averaging rule (reweighted)       aggregation.py: unbiased
    Section II-C, (9)     The SINR, simulated                   sinr.py: simulate_success
      Lemma 1             The success formula                   success.py: success_probability
    Section III           Convex problems to try it on          problems.py: Quadratic, Logistic
      Theorem 1           The convergence bound                 bound.py: theorem1_bound
      Lemma 3             The variance factor B                 variance.py: variance_factor
    Section IV-A          The best number of local steps        bound.py: best_local_steps
    Section IV-B, (14)    The optimal policy                    scheduling.py: optimal_allocation
    Section IV-C, (15)    Zero-filled averaging                 aggregation.py: zero_fill
      (16)                Plain averaging                       aggregation.py: received_mean
      (17), Appendix C    What plain averaging converges to     bound.py: distorted_weights
    Section V             The experiments                       notebooks 05 and 06

The same symbols mean the same in every file.

    N, k    the number of devices, and one of them, from 0
    M, m    `blocks`: the resource blocks in a round, and one of them
    K       `rounds`
    E       `local_steps`: a device's gradient steps in a round
    ℓ       `attempts`: how often each upload is sent
    w, v_k  the global model, and device k's model after its local steps
    F, F_k  the global loss sum p_k F_k, and device k's loss
    p       each device's share of all the data, shape (N,)
    q       each device's mean number of blocks in a round, shape (N,)
    U       each device's success probability: the chance that its upload arrives, shape (N,)

This folder needs nothing else of the package but `checks.py` and `randomness.py`. The few
additions to the paper are marked where they stand. docs/errata.md lists where we correct it.
"""

from fl_helpers.paper.algorithm import train

__all__ = ["train"]
