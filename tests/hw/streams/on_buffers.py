"""brds_core, where a layer needs whole sequences."""

from tests.hw.streams.client import scenario

LONG_SEQUENCE = 16


@scenario
async def sequences_of_any_length_follow_each_other(client):
    client.pause_at_random()
    sequences = list(map(client.steps, (1, client.first.layers[0]["max_steps"], 2, 1)))
    for steps in sequences:
        client.send(steps)
    for steps in sequences:
        assert await client.receive() == client.first.h(steps)
    await client.expect_errors(0)


@scenario
async def a_long_sequence_is_cut_and_flagged(client):
    most = client.first.layers[0]["max_steps"]
    client.send(steps := client.steps(most + 2))
    assert await client.receive() == client.first.h(steps[:most]) + client.first.h(steps[most:])
    await client.expect_errors(LONG_SEQUENCE)
    await client.expect(client.first)


@scenario
async def a_load_waits_for_the_sequence_that_is_in(client):
    client.send(steps := client.steps(4))
    await client.x.wait()
    await client.send_load(client.first.beats)
    assert await client.receive() == client.first.h(steps)
