"""auto-round, at its default of 200 steps for each block. Install it with `pip install auto-round`."""


def compress(model, tokenizer, windows, bits, group_size):
    from auto_round import AutoRound

    data = {"dataset": list(windows[:, None]), "nsamples": len(windows), "seqlen": windows.shape[1]}
    rounder = AutoRound(model, tokenizer, bits=bits, group_size=group_size, sym=True, amp=False, **data)
    return rounder.quantize()[0]
