"""auto-round, at its defaults: 200 steps for each block, in bfloat16. Install it with `pip install auto-round`."""


def compress(model, tokenizer, windows, bits, group_size):
    from auto_round import AutoRound

    data = {"dataset": list(windows[:, None]), "nsamples": len(windows), "seqlen": windows.shape[1]}
    rounder = AutoRound(model, tokenizer, bits=bits, group_size=group_size, sym=True, **data)
    return rounder.quantize()[0].float()
