"""brds_core, where each layer has a stored initial state."""

from tests.hw.streams.client import scenario


@scenario
async def a_save_between_sequences_gives_the_stored_state(client):
    model = client.first
    stored = [w for layer in model.layers for pair in model.memory(layer, "start", 2) for w in pair]
    assert await client.save() == stored
    await client.expect(model)
    assert await client.save() == stored
    await client.expect(model)


@scenario
async def two_streams_take_turns(client):
    model, first = client.first, await client.save()
    streams, states = [client.steps(3), client.steps(3)], [first, first]
    client.pause_at_random()
    for start, stop in [(0, 1), (1, 3)]:
        for number, steps in enumerate(streams):
            await client.restore(states[number])
            client.send(steps[start:stop], ends_sequence=False)
            assert await client.receive() == model.h(steps)[start:stop]
            states[number] = await client.save()
            assert states[number] == model.state(steps[:stop])


@scenario
async def a_reset_while_the_state_goes_in_does_no_harm(client):
    for delay in range(2, 22, 3):
        client.send(client.steps(1))
        await client.wait(delay)
        await client.reset()
        await client.expect(client.first, 1)
