"""An AXI4-Stream client of brds_top or brds_core, by cocotbext-axi. It runs in the simulator."""

import itertools
import logging
import os
import random
from pathlib import Path

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles, RisingEdge
from cocotbext.axi import AxiStreamBus, AxiStreamFrame, AxiStreamSink, AxiStreamSource

from tests.hw.exact_reference import reference_of

SLOT = 16


class Model:
    """One of the bundles in the folder that the test made."""

    def __init__(self, name):
        folder = Path(os.environ["BRDS_BUNDLES"], name)
        self.beats = [int(line, 16) for line in (folder / "rtl/load.mem").read_text().split()]
        self._reference = reference_of(folder)
        self.layers = self.manifest["layers"]

    def __getattr__(self, name):
        return getattr(self._reference, name)

    def records(self):
        start = 0
        while start < len(self.beats):
            stop = start + 3 + self.beats[start + 1] * self.beats[start + 2]
            yield self.beats[start:stop]
            start = stop

    def h(self, steps):
        return self.run(steps)[0]

    def state(self, steps):
        words = []
        for layer in self.layers:
            steps, c, _ = self.run_layer(layer, steps)
            pairs = itertools.zip_longest(steps[-1], c[-1], fillvalue=0)
            words += [word for pair in pairs for word in pair]
        return words


def _signed(words):
    return [word - (word >> (SLOT - 1) << SLOT) for word in words]


def _pauses(rng):
    while True:
        yield from [rng.random() < 0.4] * rng.choice([1, 1, 1, 2, 3, 40])


class Client:
    def __init__(self, dut, seed=0):
        self.dut, self.rng, self.is_core = dut, random.Random(seed), hasattr(dut, "errors")
        self.first, self.second = Model("first"), Model("second")
        logging.getLogger(f"cocotb.{dut._name}").setLevel(logging.ERROR)
        dut.aresetn.value = 0
        Clock(dut.aclk, 10, "ns").start(start_high=False)
        self.x, self.h = self._port("s_axis_x"), self._port("m_axis_h")
        self.load = self._port("s_axis_load", 32)
        self.ports = [self.x, self.h, self.load]
        if self.is_core:
            self.state_in, self.state_out = self._port("s_axis_state"), self._port("m_axis_state")
            self.ports += [self.state_in, self.state_out]
            dut.save_valid.value = dut.clear_errors.value = 0

    def _port(self, prefix, word=SLOT):
        kind = AxiStreamSource if prefix.startswith("s") else AxiStreamSink
        bus = AxiStreamBus.from_prefix(self.dut, prefix)
        return kind(bus, self.dut.aclk, self.dut.aresetn, reset_active_level=False, byte_size=word)

    async def start(self):
        """With the first model's weights, whatever an earlier test left."""
        await self.reset(3)
        await self.send_load(self.first.beats)
        return self

    async def reset(self, cycles=1):
        self.dut.aresetn.value = 0
        for _ in range(cycles):
            await RisingEdge(self.dut.aclk)
            assert self.dut.m_axis_h_tvalid.value == 0
        for port in self.ports:
            port.clear()
        self.dut.aresetn.value = 1

    async def wait(self, cycles):
        await ClockCycles(self.dut.aclk, cycles)

    def pause_at_random(self):
        for port in self.ports:
            port.set_pause_generator(_pauses(random.Random(self.rng.random())))

    def steps(self, count):
        bits = self.first.manifest.get("activation_bits", self.first.bits)
        width, half = self.first.layers[0]["input_size"], 2 ** (bits - 3)
        return [[self.rng.randrange(-half, half) for _ in range(width)] for _ in range(count)]

    def send(self, steps, ends_sequence=True, beats_short=0):
        lanes = self.x.byte_lanes
        words = [word % 2**SLOT for x in steps for word in (*x, *[0] * (-len(x) % lanes))]
        words = words[: len(words) - beats_short * lanes]
        user = [0] * (len(words) - lanes) + [int(ends_sequence)] * lanes
        self.x.send_nowait(AxiStreamFrame(words, tuser=user))

    async def receive(self):
        """One packet's steps."""
        self.frame = await self.h.recv(compact=False)
        top, words = self.first.layers[-1], _signed(self.frame.tdata)
        halves = 1 + top.get("cell", {}).get("paired", False)
        size = halves * top.get("projection_size", top["hidden_size"])
        padded = size + -size % self.h.byte_lanes
        return [words[start : start + size] for start in range(0, len(words), padded)]

    async def expect(self, model, count=3):
        self.send(steps := self.steps(count))
        assert await self.receive() == model.h(steps)

    async def expect_silence(self, cycles=400):
        await self.wait(cycles)
        assert self.h.empty() and self.h.idle()

    async def send_load(self, beats):
        await self.load.send(AxiStreamFrame(beats))
        await self.load.wait()

    async def save(self):
        self.dut.save_valid.value = 1
        await RisingEdge(self.dut.aclk)
        while not self.dut.save_ready.value:
            await RisingEdge(self.dut.aclk)
        self.dut.save_valid.value = 0
        return _signed((await self.state_out.recv()).tdata)

    async def restore(self, words):
        await self.state_in.send(AxiStreamFrame([word % 2**SLOT for word in words]))
        await self.state_in.wait()

    async def expect_errors(self, bits):
        """On the core, and clears them."""
        await self.wait(5)
        if self.is_core:
            assert self.dut.errors.value == bits
            self.dut.clear_errors.value = 1
            await self.wait(1)
            self.dut.clear_errors.value = 0


def scenario(function):
    @cocotb.test(timeout_time=2, timeout_unit="ms", name=function.__name__)
    async def run(dut):
        await function(await Client(dut).start())

    run.module = function.__module__
    return run
