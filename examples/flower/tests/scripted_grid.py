"""Runs a strategy's own training loop in one process, against nodes that a test scripts."""

import logging

import numpy as np
from flwr.app import Array, ArrayRecord, Error, Message, MetricRecord, RecordDict
from flwr.supercore.task_identity import TaskIdentity

SUPERLINK = 1  # its node ID
FIRST_NODE = 100  # the node ID of device 0
TIME_OUT, ERROR, UNAVAILABLE = "no reply", "an error from the node", "an error from the SuperLink"

TaskIdentity.run_id = TaskIdentity.task_id = 1  # a Message cannot be made without these
TaskIdentity.node_id = SUPERLINK
logging.getLogger("flwr").setLevel(logging.ERROR)


class ScriptedGrid:
    """The two methods of Flower's `Grid` that a strategy calls."""

    def __init__(self, answer, examples, connected):
        self.answer, self.examples, self.connected, self.round = answer, examples, connected, 0

    def get_node_ids(self):
        return [FIRST_NODE + k for k in range(len(self.examples)) if self.connected(k, self.round)]

    def send_and_receive(self, messages, timeout):
        return [reply for reply in map(self.reply, messages) if reply is not None]

    def reply(self, message):
        device = message.metadata.dst_node_id - FIRST_NODE
        answer = self.answer(device, self.round, as_dict(message.content["arrays"]))
        if answer is TIME_OUT:
            return None
        if answer is UNAVAILABLE:
            message.metadata.dst_node_id = SUPERLINK
        if answer is ERROR or answer is UNAVAILABLE:
            return Message(Error(0, answer), reply_to=message)
        metrics = MetricRecord({"num-examples": int(self.examples[device]), "device": device})
        return Message(RecordDict({"model": as_record(answer), "fit": metrics}), reply_to=message)


def train(kind, model, answer, examples, rounds, connected=lambda device, i: True, **options):
    """The models, at the start and after each round, and Flower's result.

    `answer(device, i, model)` gives a device's model in round i, from 0, or one of the failures.
    """
    grid, models = ScriptedGrid(answer, examples, connected), []

    def after_round(done, arrays):
        grid.round = done
        models.append(as_dict(arrays))

    defaults = {"fraction_evaluate": 0.0, "min_train_nodes": 1, "min_available_nodes": 1}
    strategy = kind(**defaults | options)
    result = strategy.start(grid, as_record(model), rounds, evaluate_fn=after_round)
    return models, result


def as_record(model):
    return ArrayRecord({name: Array(np.asarray(value)) for name, value in model.items()})


def as_dict(record):
    return {name: array.numpy() for name, array in record.items()}
