"""A Flower strategy under which a node counts its share of the data, however seldom it replies.

It is the averaging rule of Salehi and Hossain (arXiv:2012.05137), with learnt probabilities:

    new model = model + sum over replies of weight * (node's model - model)
    weight = node's share of the examples / chance of hearing from that node in this round
"""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg


class ReweightedFedAvg(FedAvg):
    """Use it in place of `FedAvg`. It takes the same keyword arguments, and three more.

    weight_cap: the most that one reply may count. A cap trades noise for bias.
    total_examples: the examples on all nodes together. By default it is estimated from replies.
    statistics: arrays that must stay within the nodes' values, by the last part of their names.
    """

    def __init__(
        self,
        *,
        weight_cap: float | None = None,
        total_examples: int | None = None,
        statistics: tuple[str, ...] = ("running_mean", "running_var"),
        **options: Any,
    ) -> None:
        super().__init__(**options)
        for name, value in ("weight_cap", weight_cap), ("total_examples", total_examples):
            if value is not None and not value > 0:
                raise ValueError(f"{name} must be above 0, or None, but it is {value}")
        self.weight_cap, self.total_examples = weight_cap or np.inf, total_examples
        self.statistics = statistics
        self.examples: dict[int, float] = {}  # what each node last reported
        # For each node, the rounds in which it was known, connected, sampled and heard.
        self.known, self.connected, self.sampled, self.heard = (Counter[int]() for _ in range(4))

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        messages = list(super().configure_train(server_round, arrays, config, grid))
        sampled = {message.metadata.dst_node_id for message in messages}
        connected = sampled.union(grid.get_node_ids())
        self.known.update(connected.union(self.known))
        self.connected.update(connected)
        self.sampled.update(sampled)
        self.model, self.sampling_rate = arrays, len(sampled) / max(len(connected), 1)
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        replies = list(replies)  # a node that timed out is simply missing
        _, metrics = super().aggregate_train(server_round, replies)  # also checks the replies
        arrived = {r.metadata.src_node_id: r.content for r in replies if not r.has_error()}
        if not arrived:
            return self.model, None
        for node, content in arrived.items():
            (report,) = content.metric_records.values()
            self.examples[node] = report[self.weighted_by_key]
            self.heard[node] += 1
        weights = np.array([self.weight(node) for node in arrived])
        models = [next(iter(content.array_records.values())) for content in arrived.values()]
        combined = {name: Array(self.combine(name, models, weights)) for name in models[0]}
        return ArrayRecord(combined), metrics

    def weight(self, node: int) -> float:
        """How much this round's reply from a node counts."""
        # A node that has not replied yet is taken to hold as much data as the mean of the others.
        total = self.total_examples or len(self.known) * np.mean(list(self.examples.values()))
        connection_rate = self.connected[node] / self.known[node]
        reply_rate = self.heard[node] / self.sampled[node]
        chance = connection_rate * self.sampling_rate * reply_rate
        return min(self.examples[node] / total / chance, self.weight_cap)

    def combine(self, name: str, models: list[ArrayRecord], weights: np.ndarray) -> np.ndarray:
        """One array of the new model."""
        if name not in self.model or any(m[name].shape != self.model[name].shape for m in models):
            raise ValueError(f"the model that was sent has no array {name!r} of the reply's shape")
        heaviest = models[weights.argmax()][name].numpy()
        if heaviest.dtype.kind in "biu":  # counters, masks and indices have no meaningful mean
            return heaviest
        if name.split(".")[-1] in self.statistics:  # a sum above 1 could make a variance negative
            weights = weights / weights.sum()
        old = self.model[name].numpy()
        step = sum(c * (m[name].numpy() - old) for c, m in zip(weights, models, strict=True))
        return np.asarray(old + step, dtype=heaviest.dtype)
