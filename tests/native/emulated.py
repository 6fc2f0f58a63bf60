"""Stands in for the engine's ``work``, and has a build for another platform do it."""

import collections
import ctypes
import shlex
import struct
import subprocess

import numpy as np

from torch_drghmc._native import library


class Image:
    """Memory that can be sent to another process. Pointers in it become offsets."""

    def __init__(self):
        self.data, self.pointers = bytearray(), []

    def add(self, address, size):
        self.data += bytes(-len(self.data) % 64)
        self.data += ctypes.string_at(address, size) if size else b""
        return len(self.data) - size

    def link(self, owner, kind, field, target):
        self.pointers.append(owner + getattr(kind, field).offset)
        struct.pack_into("q", self.data, self.pointers[-1], target)

    def add_routine(self, address):
        kind = library.RoutineStruct
        routine, place = kind.from_address(address), self.add(address, ctypes.sizeof(kind))
        shape = 3 + library.RANK + (library.RANK + 1) * library.OPERANDS
        sizes = {
            "code": 4 * (2 + library.OPERANDS) * routine.length,
            "shapes": 4 * shape * routine.num_shapes,
            "data": routine.data_size + 8,
        }
        for field, size in sizes.items():
            self.link(place, kind, field, self.add(getattr(routine, field), size))
        if routine.callee:
            self.link(place, kind, "callee", self.add_routine(routine.callee))
        return place


class Emulated:
    def __init__(self, command, built):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process, self.own_work = subprocess.Popen(shlex.split(command), **pipes), built.work
        self.tally = collections.Counter()
        built.width = min(built.width, *struct.unpack("q", self.process.stdout.read(8)))
        built.work = self.work

    def work(self, job_reference, worker_reference, passes, width):
        """The whole job, here and there. The tests see the results from there."""
        job, worker, image = job_reference._obj, worker_reference._obj, Image()
        image.add(ctypes.addressof(job), ctypes.sizeof(job))
        image.link(0, library.Job, "routine", image.add_routine(job.routine))
        worker_at = image.add(ctypes.addressof(worker), ctypes.sizeof(worker))
        image.link(
            worker_at,
            library.Worker,
            "workspace",
            image.add(worker.workspace, worker.workspace_size),
        )
        ports = (library.Port * (job.loads + job.stores + job.records)).from_address(job.ports)
        first, places = image.add(job.ports, ctypes.sizeof(ports)), []
        image.link(0, library.Job, "ports", first)
        for index, port in enumerate(ports):
            places.append(image.add(port.array, port.array_size))
            image.link(first + index * ctypes.sizeof(port), library.Port, "array", places[-1])

        pointers = np.array([len(image.pointers), *image.pointers], np.int64).tobytes()
        self.process.stdin.write(
            struct.pack("3q", width, len(image.data), worker_at) + image.data + pointers
        )
        self.process.stdin.flush()
        answer = self.process.stdout.read(len(image.data))
        assert len(answer) == len(image.data), "the emulated engine has died"
        self.own_work(job_reference, worker_reference, 2**62, width)
        for port, place in list(zip(ports, places, strict=True))[job.loads :]:
            if port.array_size:
                theirs, kind = answer[place : place + port.array_size], f"i{port.item_size}"
                ours = np.frombuffer(ctypes.string_at(port.array, port.array_size), kind)
                self.tally.update(
                    values=len(ours), same=int((ours == np.frombuffer(theirs, kind)).sum())
                )
                ctypes.memmove(port.array, theirs, port.array_size)
        return 0

    def report(self):
        same, values = self.tally["same"], self.tally["values"]
        return (
            f"{same / values:.1%} of {values:,} emulated results have the bits of this machine's."
        )
