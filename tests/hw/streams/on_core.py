"""What only brds_core has: packets apart from sequences, and the state."""

from tests.hw.streams.client import scenario
from tests.hw.streams.on_both import BAD_STATE, REFUSED_LOAD


@scenario
async def a_packet_for_each_step_keeps_the_state(client):
    client.pause_at_random()
    for steps in (client.steps(4), client.steps(2)):
        for number, (x, h) in enumerate(zip(steps, client.first.h(steps), strict=True), 1):
            client.send([x], ends_sequence=number == len(steps))
            assert await client.receive() == [h]
            assert client.frame.tuser[-1] == (number == len(steps))


@scenario
async def two_streams_take_turns(client):
    model, zero = client.first, await client.save()
    assert set(zero) == {0}
    streams, states = [client.steps(5), client.steps(5)], [zero, zero]
    for start, stop in [(0, 1), (1, 3), (3, 5)]:
        for number, steps in enumerate(streams):
            await client.restore(states[number])
            client.send(steps[start:stop], ends_sequence=False)
            await client.x.wait()
            states[number] = await client.save()
            assert states[number] == model.state(steps[:stop])
            assert await client.receive() == model.h(steps)[start:stop]
        client.pause_at_random()
    await client.expect_errors(0)


@scenario
async def a_save_changes_nothing(client):
    client.send((steps := client.steps(3))[:2], ends_sequence=False)
    await client.receive()
    assert await client.save() == await client.save()
    client.send(steps[2:])
    assert await client.receive() == client.first.h(steps)[2:]


@scenario
async def a_state_of_the_wrong_length_is_flagged_and_becomes_zero(client):
    state = client.first.state(client.steps(2))
    for wrong in (state[:-2], state + state[:2]):
        await client.restore(wrong)
        await client.expect_errors(BAD_STATE)
        await client.expect(client.first)


@scenario
async def a_load_with_no_opening_is_refused(client):
    await client.send_load(client.second.beats[4:])
    await client.expect(client.first)
    await client.expect_errors(REFUSED_LOAD)
