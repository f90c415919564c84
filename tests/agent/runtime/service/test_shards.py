import pytest

from agent.runtime.service.shards import Shard, owner


def test_shares_are_even_and_a_further_shard_takes_sections_only_for_itself():
    names = [f"section{number}" for number in range(900)]
    three = [owner(name, 3) for name in names]
    assert all(abs(three.count(index) - 300) < 57 for index in range(3))  # four binomial deviations
    assert all(owner(name, 4) in (before, 3) for name, before in zip(names, three, strict=True))


@pytest.mark.parametrize("text", ["3/3", "0/0", "-1/3", "1", "a/b", "0/1001"])
def test_a_bad_share_is_refused(text):
    with pytest.raises(ValueError, match="I/N"):
        Shard.parse(text)
