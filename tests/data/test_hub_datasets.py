import json

from .. import tiny
from ..hub_server import serving

DRAW = """
from itertools import islice
from optimum_obc import OBCError
from optimum_obc.data.sources import open_source
for seed in (0, 0, 1):
    print(sorted(row["id"] for row in islice(open_source("me/big", "train").draw(16, seed), 16)))
try:
    open_source("me/big", "other")
except OBCError as error:
    print(error)
"""


def test_a_dataset_is_streamed_and_sampled(tmp_path):
    def shard(number):
        rows = ({"id": 10_000 * number + index, "text": "word " * 40} for index in range(5000))
        return "\n".join(map(json.dumps, rows)).encode()

    with serving(tmp_path) as hub:
        hub.repos["me/big"] = {f"data/train-{i:05}-of-00040.jsonl": shard(i) for i in range(40)}
        hub.repos["me/big"]["data/test-00000-of-00001.jsonl"] = shard(99)
        result = tiny.python("-c", DRAW, env=hub.env)
    assert result.returncode == 0, result.stderr
    first, again, other, refusal = result.stdout.splitlines()
    assert first == again != other and max(json.loads(first)) < 990_000 and "only 'train', 'test'" in refusal
    assert (
        not any("test" in name for name in hub.sent) and len(hub.sent) <= 21
    )  # ten files a seed, and one for the types
