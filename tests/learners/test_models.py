"""Users' models through `fl.run`: how they are built, fed, measured and refused."""

import random
from functools import partial

import numpy as np
import pytest
import torch
from model_parts import Through, made_of, rebinds_weights
from support import blobs, small
from torch import nn

import fl_helpers as fl
from fl_helpers.learners.models import build
from fl_helpers.user.models.factory import arguments

pytestmark = pytest.mark.filterwarnings("error")
DATA = blobs()


def curves(dataset=DATA, **settings):
    return fl.run(small(dataset, **settings), 1, jobs=1, store=None)


def losses(dataset=DATA, **settings):
    return curves(dataset, **settings)["loss"].tolist()


def labelled(x):
    return fl.make_dataset(x, np.arange(len(x)) % 3, np.arange(len(x)) % 4)


class Finish(nn.Linear):
    def __init__(self, finish):
        super().__init__(6, 3)
        self.finish = finish

    def forward(self, x):
        return self.finish(self, super().forward(x))


@pytest.mark.parametrize(
    ("factory", "expected"),
    [
        (lambda: 0, {}),
        (lambda a, b: 0, {"a": (6,), "b": 3}),
        (lambda classes, shape: 0, {"shape": (6,), "classes": 3}),
        (lambda hidden=(64, 64), classes=10: 0, {"classes": 3}),
        (lambda shape=(1,), classes=10: 0, {"shape": (6,), "classes": 3}),
        (lambda shape, hidden=64, out_channels=8: 0, {"shape": (6,)}),
        (lambda shape, dropout=0.1, num_classes=10: 0, {"shape": (6,), "num_classes": 3}),
        (lambda num_classes: 0, {"num_classes": 3}),
        (lambda width=8, num_classes=10: 0, {}),
        (lambda *, shape, classes: 0, {"shape": (6,), "classes": 3}),
        (lambda *sizes, **options: 0, {"sizes": ((6,), 3)}),
        (partial(lambda shape, classes: 0, classes=5), {"shape": (6,)}),
    ],
)
def test_a_factory_is_given_only_what_it_asks_for(factory, expected):
    assert arguments(factory, DATA).arguments == expected


def test_a_second_argument_of_any_name_gets_the_classes_only_if_it_sets_the_outputs():
    def outputs(shape, n=10):
        return nn.Linear(shape[0], n)

    def hidden(shape, n=10):
        return nn.Sequential(nn.Linear(shape[0], n), nn.Linear(n, 3))

    assert arguments(outputs, DATA).arguments["n"] == len(DATA.classes)
    assert "n" not in arguments(hidden, DATA).arguments


def test_a_factorys_defaults_stay():
    def mlp(hidden=(64, 32), classes=10):
        return fl.paper_mlp((6,), classes, hidden)

    model = fl.trained_model(small(model=mlp, rounds=1))
    assert [layer.out_features for layer in model[1::2]] == [64, 32, 3]


@pytest.mark.parametrize("name", ["numpy start", "numpy noise", "python noise"])
def test_global_generators_are_seeded_and_put_back(name):
    def next_draws():
        return np.random.random(), random.random()

    np.random.seed(1), random.seed(1)
    expected = next_draws()
    np.random.seed(1), random.seed(1)
    first = losses(model=made_of(name))
    assert next_draws() == expected
    assert losses(model=made_of(name)) == first


@pytest.mark.parametrize("name", ["batch norm without statistics", "replaced forward"])
@pytest.mark.parametrize("rows", [1201, 3600])
def test_the_order_and_number_of_rows_do_not_change_a_measurement(name, rows):
    """Each device holds one class, and its rows keep their order, so training is the same."""
    data = blobs(samples=rows)
    x, y = np.concatenate([np.zeros((3, 6)), data.x[3:]]), np.array([0, 1, 2, *data.y[3:]])
    ends = []
    for order in (np.arange(rows), y.argsort(kind="stable")):
        dataset = fl.make_dataset(x[order], y[order], y[order], test_x=x[order], test_y=y[order])
        experiment = small(dataset, model=made_of(name), blocks=3, rounds=2)
        ends.append(fl.run(experiment, 1, store=None).iloc[-1])
    whole = fl.trained_model(experiment)(torch.tensor(x).float()).argmax(dim=1).numpy() == y
    for metric in ("accuracy", "test_accuracy"):
        assert ends[0][metric] == pytest.approx(ends[1][metric], abs=2 / rows)
        assert ends[1][metric] == pytest.approx(whole.mean(), abs=0.02)


def test_batch_normalisation_learns_the_statistics_of_the_data():
    """Reweighted averaging with these poor links has weights that sum to far more than 1."""
    shifted = fl.make_dataset(5 + 2 * DATA.x, DATA.y, DATA.owner)
    experiment = small(shifted, model=made_of("batch norm"), success=0.2, rounds=60, local_steps=3)
    norm = fl.trained_model(experiment)[0]
    np.testing.assert_allclose(norm.running_mean, shifted.x.mean(axis=0), atol=1)
    np.testing.assert_allclose(norm.running_var, shifted.x.var(axis=0), rtol=0.5)


def test_a_client_that_takes_plain_steps_equals_the_default():
    def sgd(w, device):
        for step in device.step_sizes:
            w = w - step * device.gradient(w)
        return w

    settings = {"model": made_of("batch norm", "dropout", "parameter hook"), "local_steps": 3}
    assert losses(client=sgd, **settings) == pytest.approx(losses(**settings), rel=1e-5)


def frozen(block):
    return block.requires_grad_(False)


def block():
    return nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6))


@pytest.mark.parametrize(
    ("first", "whole_in_eval", "stays"),
    [
        (lambda: frozen(block()).eval(), False, True),
        (lambda: frozen(block()), True, True),
        (lambda: nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6).eval()), False, True),
        (lambda: frozen(block()), False, False),
        (lambda: block().eval(), False, False),
        (block, True, False),
    ],
)
def test_which_layers_stay_in_eval_mode(first, whole_in_eval, stays):
    def model():
        whole = nn.Sequential(first(), nn.Linear(6, 3))
        return whole.eval() if whole_in_eval else whole

    norm = fl.trained_model(small(model=model, rounds=2))[0][1]
    assert bool((norm.running_mean == 0).all()) == stays


def test_trying_a_model_out_leaves_its_tensors_as_the_factory_made_them():
    def model():
        layers = made_of("batch norm", "clamps weights")()
        nn.init.ones_(layers[1].weight)
        return layers

    built, _ = build(model, DATA, np.random.default_rng(0))
    assert built[0].num_batches_tracked == 0
    assert (built[1].weight == 1).all()


def test_rebinding_weights_to_their_own_values_changes_nothing():
    def model():
        return nn.Sequential(rebinds_weights(limit=100), nn.Linear(6, 3))

    assert losses(model=model) == pytest.approx(losses(model=made_of("linear")), rel=1e-5)


@pytest.mark.parametrize(
    ("shape", "first"),
    [
        ((5, 5), lambda: nn.Conv2d(1, 2, 3)),
        ((5, 5), lambda: nn.LazyConv2d(2, 3)),
        ((11,), lambda: nn.Conv1d(1, 2, 3)),
    ],
)
def test_a_missing_channel_axis_is_added(shape, first, rng):
    def model():
        return nn.Sequential(first(), nn.Flatten(), nn.Linear(18, 3))

    x = rng.random((40, *shape))
    assert losses(labelled(x), model=model) == losses(labelled(x[:, None]), model=model)


@pytest.mark.parametrize("options", [{}, {"sparse": True}, {"padding_idx": 0}, {"max_norm": 1}])
@pytest.mark.parametrize("steps", [1, 2])
def test_an_embedding_is_given_whole_numbers(options, steps, rng):
    class Casting(nn.Embedding):
        def forward(self, x):
            return super().forward(x.long())

    def model(kind):
        return lambda: nn.Sequential(kind(9, 2, **options), nn.Flatten(), nn.Linear(8, 3))

    tokens = labelled(rng.integers(9, size=(40, 4)))
    ours, by_hand = (
        losses(tokens, model=model(kind), local_steps=steps) for kind in (nn.Embedding, Casting)
    )
    assert ours == pytest.approx(by_hand, rel=1e-5)


def test_a_model_that_computes_in_float64_trains():
    def model():
        return nn.Sequential(Through(lambda _, x: x.double()), nn.Linear(6, 3)).double()

    assert losses(model=model) == pytest.approx(losses(model=made_of("linear")), rel=1e-5)


def test_a_trained_models_parameters_have_memory_of_their_own():
    for p in fl.trained_model(small(model=made_of("linear"), rounds=1)).parameters():
        assert p.untyped_storage().nbytes() == p.nbytes


def test_channels_last_images_are_pointed_out(rng):
    pictures = rng.random((12, 8, 8, 3))
    with pytest.warns(UserWarning, match=r"channels last.*8 channels.*transpose\(0, 3, 1, 2\)"):
        curves(labelled(pictures), model=fl.small_cnn, rounds=1)
    with pytest.raises(ValueError, match=r"channels last.*transpose\(0, 3, 1, 2\)"):
        curves(labelled(pictures), model=lambda: fl.small_cnn((3, 8, 8), 3)[2:])
    curves(labelled(pictures.transpose(0, 3, 1, 2)), model=fl.small_cnn, rounds=1)


def embedding():
    return nn.Sequential(nn.Embedding(5, 1), nn.Flatten(), nn.Linear(6, 3))


def sharing_memory():
    model = made_of("linear", "linear")()
    model[1].weight = nn.Parameter(model[0].weight.data.T)
    return model


def new_parameter(layer, logits):
    layer.bias = nn.Parameter(layer.bias.data.clamp(min=0))
    return logits


def growing_buffer(layer, logits):
    layer.register_buffer("seen", torch.cat([getattr(layer, "seen", logits), logits]).detach())
    return logits


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: Finish(lambda _, z: (z, z)), r"gave a tuple.*outputs\[0\]"),
        (lambda: Finish(lambda _, z: {"logits": z}), r'gave a dict.*outputs\["logits"\]'),
        (lambda: Finish(lambda f, z: [z, z] if f.training else z), "training mode it gave a list"),
        (lambda: Finish(lambda _, z: z[:, :, None]), r"shape \(2, 3, 1\).*flatten"),
        (lambda: Finish(lambda _, z: z.ravel()), "not 2 rows of logits"),
        (lambda: nn.Linear(6, 1), "each of the 3 classes.*3 outputs"),
        (lambda: nn.Sequential(nn.Linear(6, 3), nn.Softmax(1)), "drop its softmax"),
        (lambda: nn.Linear(5, 3), r"cannot take a batch.*shape \(6,\).*first layer"),
        (lambda: nn.Linear(6, 3).double(), r"model\.float\(\)"),
        (embedding, "Embedding takes whole numbers"),
        (lambda inputs, outputs: nn.Linear(inputs, outputs), r"inputs=\(6,\).*math\.prod"),
        (lambda shape, classes, width: None, "Give 'width' a default"),
        (lambda: "net", "must return an nn.Module"),
        (lambda: frozen(nn.Linear(6, 3)), "no parameters to train"),
        (sharing_memory, "share their memory.*assign the parameter itself"),
        (lambda: Finish(new_parameter), "new parameter 'bias'.*__init__"),
        (lambda: Finish(growing_buffer), "resizes its buffer 'seen'.*final shape"),
        (nn.Linear(6, 3), "function that builds"),
    ],
)
def test_a_refusal_names_the_cause_and_the_cure(model, message):
    with pytest.raises(ValueError, match=message):
        curves(model=model)


def test_a_token_beyond_the_embedding_is_refused_wherever_it_stands():
    tokens = np.zeros((40, 6))
    tokens[17, 2] = 5
    with pytest.raises(ValueError, match=r"hold 0 to 5.*num_embeddings"):
        curves(labelled(tokens), model=embedding)


def test_batch_normalisation_on_one_sample_is_refused():
    with pytest.raises(ValueError, match=r"batch of 1 sample.*batch_size of 2"):
        curves(model=made_of("batch norm"), batch_size=1)
