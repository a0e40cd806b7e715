"""The two environments: their interfaces, what agents see, and what their actions do."""

import itertools
import subprocess
import sys
from functools import partial

import gymnasium
import numpy as np
import pytest
from bench import small
from gymnasium.utils.env_checker import check_env, data_equivalence
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test, parallel_seed_test
from support import ROOT

import miniorbit
from miniorbit import InputError, learning
from miniorbit.learning import LINK_COLUMNS, PATH_COLUMNS, RoutingEnv, parallel_env

pytestmark = pytest.mark.filterwarnings("ignore:.*(ignores options|alternative render modes)")
FLOW = {"source": "paris", "destination": "tokyo", "protocol": "udp", "rate_mbps": 1}
TINY = {
    "duration_s": 2,
    "clusters.planes": 1,
    "links.isl_mbps": 2,
    "routing.update_interval_s": 0.5,
    "traffic.flows": [FLOW],
}


def tiny(**more):
    return small(**TINY | more)


def demo(**more):
    quick = {"duration_s": 6, "ground.terminals": 0, "links.packet_bytes": 6000}
    return miniorbit.load_scenario("demo", quick | more)


def column(observation, name):
    return observation["links"][:, LINK_COLUMNS.index(name)]


def play(env, act, seed=1, **options):
    """Each step's results. In either environment, `act` gets one observation at a time."""
    is_single, steps = isinstance(env, RoutingEnv), []
    seen, _ = env.reset(seed=seed, options=options)
    while not steps or not (steps[-1][3] if is_single else not env.agents):
        steps.append(env.step(act(seen) if is_single else {a: act(o) for a, o in seen.items()}))
        seen = steps[-1][0]
    return steps


def total(steps, name):
    return sum(info.get("cluster0", info)[name] for *_, info in steps)


def first_path(observation):
    return np.zeros(len(observation["mask"]), int)


def by_load(observation):
    """An action that depends on the whole observation, of either kind."""
    if "paths" not in observation:
        return column(observation, "load") + column(observation, "queue")
    highest = observation["paths"][..., PATH_COLUMNS.index("highest_load")]
    return np.where(observation["mask"], highest, np.inf).argmin(axis=1)


@pytest.mark.parametrize("actions", ["paths", "weights"])
def test_the_libraries_own_checks_pass(actions):
    check_env(RoutingEnv(tiny(), actions=actions))
    parallel_api_test(parallel_env(tiny(), actions=actions), num_cycles=10)
    parallel_seed_test(lambda: parallel_env(tiny(), actions=actions), num_cycles=10)


def test_the_same_seed_and_actions_give_the_same_episode():
    env = parallel_env(demo(duration_s=3))
    first, other, again = (play(env, by_load, seed) for seed in (4, 5, 4))
    assert data_equivalence(first, again, exact=True)
    assert not data_equivalence(first[0][0], other[0][0])
    assert len(first) == 6
    assert all(env.observation_space(a).contains(o) for s in first for a, o in s[0].items())


def test_an_agent_does_not_see_the_load_two_clusters_away():
    """Each plane is a cluster, so the first and the last of the three have no link."""
    env, runs = parallel_env(tiny()), []
    sites = ["Paris", "Tokyo", "Brussels", "Osaka"]
    for mbps in (0.5, 1.5):
        flows = [FLOW | {"source": "tokyo", "destination": "osaka", "rate_mbps": mbps}]
        flows += [FLOW | {"destination": "brussels"}]
        overrides = {"traffic.flows": flows, "ground.sites": sites}
        runs.append([step[0] for step in play(env, first_path, overrides=overrides)])
    near, middle, far = (
        data_equivalence(*([step[agent] for step in run] for run in runs), exact=True)
        for agent in ("cluster2", "cluster1", "cluster0")
    )
    assert (near, middle, far) == (False, False, True)
    assert runs[0][-1]["cluster0"]["nodes"][:, learning.NODE_COLUMNS.index("downlink_load")].any()


@pytest.mark.parametrize("make", [RoutingEnv, partial(parallel_env, hears="all")])
def test_an_overloaded_link_shows_its_load_and_a_full_queue(make):
    flows = [FLOW | {"rate_mbps": 3}]
    steps = play(make(tiny(**{"traffic.flows": flows, "duration_s": 3})), first_path)
    seen, _, _, _, info = steps[-2]
    seen, info = seen.get("cluster0", seen), info.get("cluster0", info)
    first, *others = [link for link in seen["path_links"][0, 0] if link >= 0]
    assert seen["edge_index"][0, first] == seen["flow_ends"][0, 0] == 1
    assert seen["edge_index"][1, others[-1]] == seen["flow_ends"][0, 1] == 12
    assert seen["flows"][0] == pytest.approx([1, 1.53, 3], abs=0.03)  # 3 of 2 Mbit/s, and headers
    assert column(seen, "load")[[first, others[-1]]] == pytest.approx([1.53, 1], abs=0.03)
    assert column(seen, "queue")[first] == 1
    assert column(seen, "other_load").max() < 0.05
    assert info["drop_rate"] == pytest.approx(1 - 1 / 1.53, abs=0.02)
    assert info["qos_missed"] == 1


@settings(max_examples=4)
@given(st.integers(0, 1000), st.integers(1, 5))
def test_offered_paths_join_the_ends_and_a_chosen_one_is_taken(seed, k):
    env, random = RoutingEnv(tiny(), k=k), np.random.default_rng(seed)
    seen, _ = env.reset(seed=1)
    for _ in range(3):
        offered = [tuple(links[links >= 0]) for links in seen["path_links"][0] if links[0] >= 0]
        assert len(set(offered)) == len(offered) == seen["mask"][0].sum() >= min(k, 2)
        for links in offered:
            near, far = seen["edge_index"][:, links]
            assert [*near, 12] == [1, *far]
        action = env.action_space.sample()
        action[0] = choice = random.integers(len(offered))
        seen, *_ = env.step(action)
        assert set(np.flatnonzero(column(seen, "own_load"))) <= set(offered[choice])
        assert seen["paths"][0, choice, PATH_COLUMNS.index("current")] == 1


def test_a_heavy_link_is_avoided_in_that_direction_only():
    back = FLOW | {"source": "tokyo", "destination": "paris"}
    env = RoutingEnv(tiny(**{"traffic.flows": [FLOW, back]}), actions="weights")
    before = play(env, first_path)[-1][0]
    near, far = before["edge_index"]
    (out,) = np.flatnonzero((column(before, "load") > 0.4) & (near == 1))
    (home,) = np.flatnonzero((near == far[out]) & (far == 1))
    after = play(env, lambda _: np.eye(len(near))[out])[-1][0]
    assert column(after, "load")[out] == 0
    assert column(after, "load")[home] == pytest.approx(column(before, "load")[home], abs=0.02)
    assert column(after, "load")[near == 1].max() > 0.4


@pytest.mark.parametrize(
    ("make", "actions"), list(itertools.product([RoutingEnv, parallel_env], ["paths", "weights"]))
)
def test_a_function_does_as_an_app_what_it_did_in_training(tmp_path, make, actions):
    failure = {"controller": 0, "at_s": 2}
    env = make(demo(failures=[failure], **{"motion.orbit_speed": 120}), actions=actions)
    steps = play(env, by_load, seed=3)
    summary = miniorbit.simulate(env.scenario, env.as_app(by_load), out=tmp_path).summary
    assert summary["handovers"] > 0
    assert 1000 < summary["convergence_ms"]["max"] < 2500  # a takeover ends, though decisions go on
    assert summary["packets_delivered"] == total(steps, "delivered")
    assert sum(summary["drops"].values()) == total(steps, "dropped") > 0
    infos = [info.get("cluster0", info) for *_, info in steps]
    latency_ms = sum(i["latency_ms"] * i["delivered"] for i in infos) / total(steps, "delivered")
    assert summary["latency_ms"]["mean"] == pytest.approx(latency_ms, rel=1e-5)
    assert summary.get("single_agent", False) == (make is RoutingEnv)


def test_an_episode_is_saved_beside_baselines_and_can_be_repeated(tmp_path):
    env = RoutingEnv(
        demo(duration_s=4, **{"links.isl_mbps": 5}), reward=lambda parts: -parts.dropped
    )
    env.action_space.seed(1)
    steps = play(env, lambda _: env.action_space.sample(), seed=2)
    episode, spf = env.save(tmp_path / "saved", ["spf"])
    assert sum(episode.summary["drops"].values()) == -sum(step[1] for step in steps) > 0
    assert sum(spf.summary["drops"].values()) == sum(p.dropped for p in env.baseline("spf"))
    assert "a single agent" in (tmp_path / "saved/report.html").read_text()
    again = miniorbit.repeat(episode.folder, out=tmp_path / "again").summary
    assert again["latency_ms"] == episode.summary["latency_ms"] != spf.summary["latency_ms"]


@pytest.mark.parametrize("make", [RoutingEnv, parallel_env])
def test_shells_gateways_and_bent_pipes_serve_too(tmp_path, make):
    shell = {"planes": 6, "satellites_per_plane": 8, "altitude_km": 2500}
    shells = [shell | {"isls": "none"}, shell | {"altitude_km": 2000}, shell]
    overrides = {"constellation.shells": shells, "duration_s": 2, "ground.gateway_antennas": 2}
    env = make(demo(**overrides), max_flows=2)
    steps = play(env, by_load)
    assert any(seen.get("flows", np.ones(1)).any() for seen, *_ in steps)
    (run,) = env.save(tmp_path)
    assert run.summary["packets_delivered"] == total(steps, "delivered") > 0


def test_flows_without_a_row_are_counted_and_the_fastest_is_shown():
    flows = [FLOW | {"rate_mbps": 0.2}, FLOW | {"source": "brussels"}]
    seen, *_, info = play(RoutingEnv(tiny(**{"traffic.flows": flows}), max_flows=1), first_path)[-1]
    assert info["flows_left_out"] == 1
    assert seen["flows"][0, 1] == pytest.approx(0.5, abs=0.03)


def test_environments_in_parallel_give_the_episodes_of_their_seeds():
    make = partial(RoutingEnv, demo(duration_s=1), max_flows=4)
    alone = [play(make(), first_path, seed)[0][1] for seed in (7, 8)]
    envs = gymnasium.vector.AsyncVectorEnv([make, make], context="fork")
    envs.reset(seed=7)
    rewards = envs.step(np.zeros((2, 4), int))[1]
    envs.close()
    assert list(rewards) == alone
    assert alone[0] != alone[1]


def test_mistakes_are_named(tmp_path):
    env = RoutingEnv(tiny(), max_flows=2)
    with pytest.raises(InputError, match="call reset"):
        env.step([0, 0])
    env.reset(seed=1)
    for call, cause in [
        (lambda: env.step([0]), "2 in all"),
        (lambda: env.step([0.5, 0]), "whole number"),
        (lambda: env.step([0, 3]), "from 0 to 2, not 3"),
        (lambda: env.reset(options={"overrides": {"constellation.planes": 4}}), "shapes"),
        (lambda: RoutingEnv(tiny(), actions="weight"), "did you mean 'weights'"),
        (lambda: RoutingEnv(tiny(), hears="all"), "for parallel_env"),
        (lambda: parallel_env(tiny(), max_flow=3), "did you mean 'max_flows'"),
        (lambda: parallel_env(tiny(), k=0), "from 1 to 32"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
    run = miniorbit.simulate(tiny(), learning.as_app(lambda _: [0]), out=tmp_path)
    assert "64 in all" in run.summary["error"]


def test_a_trained_policy_needs_neither_library():
    code = f"""if True:
        import runpy, sys
        sys.modules["gymnasium"] = sys.modules["pettingzoo"] = None
        runpy.run_path({str(ROOT / "examples/learn_numpy.py")!r})
        assert "numba" not in sys.modules
        from miniorbit.learning import RoutingEnv
    """
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert ended.stderr.endswith("pip install 'miniorbit[learning]'\n")


def test_a_flow_that_begins_during_a_handover_is_seen_once_and_at_its_rate(tmp_path):
    """Under this seed Paris has a new satellite from 0.5 s on, and sends through it from 1 s."""
    file = tmp_path / "sessions.csv"
    file.write_text("source,destination,start_s,duration_s,rate_mbps\nparis,seoul,0.9,9,4\n")
    traffic = {"traffic.flows": [], "traffic.pings": [], "traffic.sessions_file": str(file)}
    env = RoutingEnv(demo(duration_s=3.5, **traffic), max_flows=4)
    env.reset(seed=3)
    seen = [env.step(np.zeros(4, int))[0]["flows"] for _ in range(6)]
    present, rate = map(learning.FLOW_COLUMNS.index, ("present", "rate"))
    assert [flows[:, present].sum() for flows in seen[1:]] == [1] * 5
    assert seen[-1][0, rate] == pytest.approx(0.4, rel=0.05)
