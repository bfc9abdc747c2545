"""The two objectives side by side in one run: their time on minilm-squad, and an embedding model's cosine."""

from functools import partial

from .common import Results, arguments, publish
from .tasks import MiniLM, MiniLMSquad

OBJECTIVES = ("layer", "model")


def timed(task):
    return {objective: task.compressed(sparsity=0.75, objective=objective)[1].seconds for objective in OBJECTIVES}


def embedded(task, objective):
    model = task.compressed(sparsity="2:4", bits=4, objective=objective)[0].model
    return {"cosine": task.cosine(model), "score": task.score(model)}


def main():
    parser = arguments(__doc__)
    parser.add_argument("--without-timing", action="store_true", help="for a machine that is busy")
    args, results = parser.parse_args(), Results("objectives")
    cells = [results.cell(f"minilm/{x}", partial(embedded, MiniLM(args.data), x)) for x in OBJECTIVES]
    rows = [["", *(f'`objective="{objective}"`' for objective in OBJECTIVES)]]
    rows.append(["all-MiniLM-L6-v2 at 2:4 with 4 bits: cosine", *(f"{cell['cosine']:.4f}" for cell in cells)])
    rows.append(["The same: STS-B (original: 82.03)", *(f"{cell['score']:.2f}" for cell in cells)])
    if not args.without_timing:
        times = results.cell("minilm-squad", partial(timed, MiniLMSquad(args.data)))
        rows.append(["minilm-squad at 75% zeros: time", *(f"{times[x]['total']:.0f} s" for x in OBJECTIVES)])
    publish("objectives", rows)


if __name__ == "__main__":
    main()
