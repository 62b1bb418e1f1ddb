"""Games with many zeros are solved, and agree with SciPy and with an independent check."""

import math

import pytest

import mfg_tf
from tests.support.degenerate_games import Game, check

QUICK, COUNT = 24, 200


@pytest.mark.parametrize(
    "index",
    [*range(QUICK), *(pytest.param(i, marks=pytest.mark.slow) for i in range(QUICK, COUNT))],
)
def test_a_degenerate_game_is_solved(index):
    check(Game.random(0, index))


def test_the_games_cover_each_kind_of_time_and_of_players_with_no_discount():
    games = [Game.random(0, index) for index in range(COUNT)]
    patient = [game for game in games if not game.discount]
    assert len({(game.is_discrete, game.horizon, game.players) for game in patient}) == 12


@pytest.mark.parametrize("horizon", [4, math.inf])
def test_the_check_fails_for_the_answer_to_another_game(horizon, monkeypatch):
    games = (Game.random(0, index) for index in range(COUNT))
    game = next(game for game in games if game.horizon == horizon and not game.follow)
    config = game.config()
    config["game"]["running_cost"] += " + 0.01 * u0^2"
    other = mfg_tf.solve(config)
    monkeypatch.setattr(mfg_tf, "solve", lambda _: other)
    with pytest.raises(AssertionError, match="a deviation pays"):
        check(game)
