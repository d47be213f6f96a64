"""What brds_top and brds_core both promise."""

from cocotb.triggers import RisingEdge

from tests.hw.streams.client import Model, scenario

SHORT_X, REFUSED_LOAD, DAMAGED_LOAD, BAD_STATE = 1, 2, 4, 8


@scenario
async def random_pauses_change_no_word(client):
    client.pause_at_random()
    sequences = [client.steps(count) for count in (1, 5, 2, 1, 4)]
    for steps in sequences:
        client.send(steps)
    for steps in sequences:
        assert await client.receive() == client.first.h(steps)
    await client.expect_errors(0)


@scenario
async def a_load_that_pauses_between_memories_lets_no_step_run(client):
    client.pause_at_random()
    client.load.send_nowait(client.second.beats)
    await RisingEdge(client.dut.s_axis_load_tvalid)
    await client.expect(client.second)


@scenario
async def steps_that_are_in_finish_before_a_load(client):
    for old, new in [(client.first, client.second), (client.second, client.first)]:
        client.send(steps := client.steps(4))
        await client.x.wait()
        await client.send_load(new.beats)
        assert await client.receive() == old.h(steps) != new.h(steps)
        await client.expect(new)
        client.pause_at_random()


@scenario
async def a_short_packet_is_filled_with_zeros_and_flagged(client):
    steps, lanes = client.steps(2), client.x.byte_lanes
    if len(steps[0]) > lanes:
        client.send(steps, beats_short=1)
        kept = (len(steps[1]) - 1) // lanes * lanes
        steps[1][kept:] = [0] * (len(steps[1]) - kept)
        assert await client.receive() == client.first.h(steps)
        await client.expect_errors(SHORT_X)
    await client.expect(client.first)


@scenario
async def after_a_short_load_nothing_runs_until_a_whole_one(client):
    beats = client.second.beats
    for missing in (9, len(beats) // 2, len(beats) - 6, len(beats) - 1):
        await client.send_load(beats[:missing] + beats[missing + 1 :])
        client.send(steps := client.steps(2))
        await client.expect_silence()
        await client.send_load(client.first.beats)
        assert await client.receive() == client.first.h(steps)
        if client.is_core:
            assert int(client.dut.errors.value) & DAMAGED_LOAD


@scenario
async def a_load_for_another_circuit_is_refused(client):
    await client.send_load(Model("other").beats)
    await client.expect(client.first)
    await client.expect_errors(REFUSED_LOAD)
    await client.send_load(client.second.beats)
    await client.expect(client.second)
    await client.expect_errors(0)


@scenario
async def a_reset_in_mid_step_leaves_nothing_behind(client):
    for cycles in range(1, 260, 17):
        client.h.pause = cycles % 2 == 0
        client.send(client.steps(3), ends_sequence=False)
        await client.wait(cycles)
        await client.reset()
        client.h.pause = False
        await client.expect(client.first, 2)


@scenario
async def a_reset_in_mid_load_does_not_pass_half_a_model(client):
    client.load.send_nowait(client.second.beats)
    await client.wait(len(client.second.beats) // 2)
    await client.reset()
    client.send(steps := client.steps(2))
    await client.expect_silence()
    await client.send_load(client.second.beats)
    assert await client.receive() == client.second.h(steps)
