"""Stands in for a compiled extension, and runs each call in another program."""

import ctypes
import struct
import subprocess
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import torch

NATIVE = Path(__file__).parent / "native"


class Replay:
    def __init__(self, *command):
        self.command = [str(part) for part in command]
        self.tensors = {}

    @contextmanager
    def watching(self):
        """Notes each tensor whose address is taken: calls hold addresses but no sizes."""
        data_ptr = torch.Tensor.data_ptr

        def noted(tensor):
            self.tensors[data_ptr(tensor)] = tensor
            return data_ptr(tensor)

        with mock.patch.object(torch.Tensor, "data_ptr", noted):
            yield

    def _run(self, entry, arguments):
        words = [int(w) for a in arguments for w in (a if isinstance(a, tuple) else [a])]
        buffers = [(address, t.nbytes) for address, t in self.tensors.items() if t.nbytes]
        message = struct.pack("q", len(buffers))
        for address, size in buffers:
            message += struct.pack("q", size) + ctypes.string_at(address, size)
        message += struct.pack("q", len(words))
        for word in words:
            inside = [(n, word - a) for n, (a, size) in enumerate(buffers) if a <= word < a + size]
            message += struct.pack("qq", *(inside[0] if inside else (-1, word)))
        result = subprocess.run([*self.command, entry], input=message, capture_output=True)
        assert result.returncode == 0, result.stderr.decode()
        reply = result.stdout
        for address, size in buffers:
            ctypes.memmove(address, reply[:size], size)
            reply = reply[size:]
        self.tensors.clear()
        return 0

    def layer(self, *arguments):
        return self._run("layer", arguments)

    def look_up(self, *arguments):
        """The last argument is for inputs outside the tables, which a replay cannot have."""
        return self._run("look_up", arguments[:-1])

    def route(self, *arguments):
        return self._run("route", arguments)
