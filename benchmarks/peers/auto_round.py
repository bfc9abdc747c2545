"""auto-round. Install it with `pip install auto-round`."""

LIGHT = {"iters": 50, "lr": 5e-3}  # the recipe of `auto-round-light`; by default each block gets 200 steps


def compress(model, tokenizer, windows, bits, group_size, **recipe):
    rounder = _rounder(model, tokenizer, windows, bits=bits, group_size=group_size, sym=True, **recipe)
    return rounder.quantize()[0].float()


def to_gguf(model, tokenizer, windows, kind, folder):
    """Return the path of a GGUF file of this kind. It takes no steps, which auto-round advises except at 3 bits."""
    for part in (model, tokenizer):  # its converter reads the model's files, and refuses GPT-2's stored masks
        part.save_pretrained(folder / "original")
    model = type(model).from_pretrained(folder / "original")
    rounder = _rounder(model, tokenizer, windows, scheme=f"GGUF:{kind}", iters=0)
    rounder.quantize_and_save(str(folder), format=f"gguf:{kind.lower()}")
    return next(folder.rglob("*.gguf"))


def _rounder(model, tokenizer, windows, **settings):
    from auto_round import AutoRound

    data = {"dataset": list(windows[:, None]), "nsamples": len(windows), "seqlen": windows.shape[1]}
    return AutoRound(model, tokenizer, **data, **settings)
