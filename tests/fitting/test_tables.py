import torch

from .. import tiny

pytestmark = tiny.may_warn(tiny.MOSTLY_UNCHANGED)


def test_a_tied_table_keeps_its_errors_away_from_the_heads_huge_inputs():
    model, data = tiny.build("gpt2")
    model.transformer.ln_f.bias.data.normal_(0, 20)
    fitted, nearest = (
        tiny.compressed(model, data, embedding_bits=8, correction="none", objective=objective)[0].model.lm_head.weight
        for objective in ("model", "layer")
    )
    with torch.no_grad():
        states = model.transformer(**tiny.tokens(1)[0])[0]
        errors = [weight - model.lm_head.weight for weight in (fitted, nearest)]
        assert (states @ errors[0].T).norm() < 0.7 * (states @ errors[1].T).norm()
        assert errors[0].norm() < 1.5 * errors[1].norm()
