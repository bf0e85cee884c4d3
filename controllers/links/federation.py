"""HELICS as a carrier. It delivers the same frames as memory does, and keeps the turns in step.

In turn n, from 0, the operator sends at time 2n, and the groups of agents act at 2n + 1. Every message is
stamped half a unit after it is sent, so that it comes with its listener's next grant and never sooner.
"""

import queue
import socket
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from controllers.errors import LinkError, MessageError, ProblemError
from controllers.links.link import Group, is_for_agents
from controllers.links.wire import Kind, frames_of

OPERATOR, GROUP = "cosim-operator", "cosim-agents-"
"""The names of the federates, each with one global endpoint of the same name. Groups are numbered from 1."""
_LOOK_SECONDS, _LEAVE_SECONDS = 0.1, 3.0
_OWN_CORE, _PORT_TRIES = "zmq_ss", 5  # this core needs just one port


def library() -> Any:
    """The `helics` package."""
    try:
        import helics
    except ImportError as error:
        raise ProblemError(
            'HELICS is not installed. In the project\'s folder, run: pip install ".[helics]" '
            "(the extra opendss-cosim[helics])."
        ) from error
    return helics


@dataclass(frozen=True)
class Address:
    """Where a broker is, and how long to wait for anyone."""

    core: str
    host: str
    port: int
    timeout_seconds: float
    key: str = ""

    @property
    def options(self) -> str:
        """For a core that joins it. Only a broker on another machine makes it listen beyond loopback."""
        local = self.host in ("127.0.0.1", "localhost")
        return (
            f"--broker_address={self.host} --brokerport={self.port} --{'local' if local else 'ipv4'} "
            f"--timeout={self.timeout_seconds * 1000:.0f}ms --loglevel=no_print"
            + f" --brokerkey={self.key}" * bool(self.key)
            + " --useosport" * (not self.core.endswith("_ss"))
        )


class Broker:
    """A broker in this process, on loopback and a free port. Its key keeps other runs out."""

    def __init__(self, federates: int, timeout_seconds: float) -> None:
        helics, key = library(), uuid.uuid4().hex
        for _ in range(_PORT_TRIES):
            with socket.create_server(("127.0.0.1", 0)) as probe:
                port = probe.getsockname()[1]
            options = f"--federates={federates} --local_interface=127.0.0.1 --port={port} --brokerkey={key}"
            with suppress(helics.HelicsException):  # another program took the port first
                self._broker = helics.helicsCreateBroker(_OWN_CORE, key, f"{options} --loglevel=no_print")
                if helics.helicsBrokerIsConnected(self._broker):
                    self.address = Address(_OWN_CORE, "127.0.0.1", port, timeout_seconds, key)
                    return
        raise LinkError("HELICS could not start a broker on 127.0.0.1.")

    def close(self) -> None:
        """End the federation, whoever is still in it."""
        library().helicsBrokerDisconnect(self._broker)


class Federate:
    """One member of the federation. HELICS blocks in a thread of its own, so that no wait lasts for ever."""

    def __init__(self, name: str, address: Address, check: Callable[[], None] = lambda: None) -> None:
        """`check` is called while we wait, and may raise."""
        self._helics, self.name, self._address, self._check = library(), name, address, check
        self._jobs, self._results = queue.SimpleQueue[Any](), queue.SimpleQueue[Any]()
        self._federate: Any = None
        self._busy, self.time = False, 0
        threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        for job in iter(self._jobs.get, None):
            try:
                self._results.put(job())
            except Exception as error:
                self._results.put(error)

    def _wait_for(self, job: Callable[[], Any], seconds: float) -> Any:
        self._jobs.put(job)
        self._busy, deadline = True, time.monotonic() + seconds
        while self._busy:
            try:
                result, self._busy = self._results.get(timeout=_LOOK_SECONDS), False
            except queue.Empty:
                self._check()
                if time.monotonic() > deadline:
                    raise TimeoutError from None
        if isinstance(result, Exception):
            self._check()
            raise LinkError(f"The HELICS federation broke off: {result}") from result
        return result

    def join(self, count: int) -> list[str]:
        """Connect, and wait for the operator and `count` groups. Returns the groups' names."""
        helics, address = self._helics, self._address

        def connect() -> None:
            info = helics.helicsCreateFederateInfo()
            helics.helicsFederateInfoSetCoreTypeFromString(info, address.core)
            helics.helicsFederateInfoSetCoreName(info, f"{self.name}-{uuid.uuid4().hex}")
            helics.helicsFederateInfoSetCoreInitString(info, f"--federates=1 {address.options}")
            helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
            quiet = helics.HELICS_PROPERTY_INT_LOG_LEVEL, helics.HELICS_LOG_LEVEL_NO_PRINT
            helics.helicsFederateInfoSetIntegerProperty(info, *quiet)
            self._federate = helics.helicsCreateMessageFederate(self.name, info)
            self._endpoint = helics.helicsFederateRegisterGlobalEndpoint(self._federate, self.name, "")

        try:
            self._wait_for(connect, address.timeout_seconds)
        except (TimeoutError, LinkError) as error:
            self._check()
            raise LinkError(
                f"{self.name} could not join a {address.core} broker at {address.host}:{address.port}. "
                f"Start the broker first, and give each group its own number. {error}".strip()
            ) from error
        with suppress(TimeoutError):
            self._wait_for(
                lambda: helics.helicsFederateEnterExecutingMode(self._federate), address.timeout_seconds
            )
        groups, present = [f"{GROUP}{i + 1}" for i in range(count)], self.members()
        if missing := [x for x in (OPERATOR, *groups) if x not in present]:
            raise LinkError(
                f"{', '.join(missing)} did not join within {address.timeout_seconds:g} s "
                "(controller.timeout_seconds)."
            )
        if self._busy or len(present) > count + 1:
            raise LinkError(
                f"{', '.join(present)} have joined, but the broker waits for more, or "
                "controller.processes is not the number of groups."
            )
        return groups

    def ask(self, target: str, question: str) -> Any:
        """HELICS's answer to a query, or None if there is none soon."""
        helics, found = self._helics, [None]

        def query() -> None:
            with suppress(helics.HelicsException), warnings.catch_warnings(action="ignore"):  # for plain text
                found[0] = helics.helicsQueryExecute(
                    helics.helicsCreateQuery(target, question), self._federate
                )

        _within(query, _LEAVE_SECONDS)
        return found[0]

    def members(self) -> list[str]:
        """Those of ours that have joined."""
        names = self.ask("root", "federates")
        return sorted(x for x in names if x.startswith((GROUP, OPERATOR))) if isinstance(names, list) else []

    def send(self, content: bytes, listeners: list[str]) -> None:
        """For their next grant."""
        for listener in listeners if content else ():
            self._helics.helicsEndpointSendBytesToAt(self._endpoint, content, listener, self.time + 0.5)

    def advance(self, to: int, seconds: float) -> list[tuple[str, bytes]]:
        """Wait for that time. Returns what has come, with its senders."""
        helics, found = self._helics, []
        self._wait_for(lambda: helics.helicsFederateRequestTime(self._federate, to), seconds)
        self.time = to
        while helics.helicsEndpointHasMessage(self._endpoint):
            message = helics.helicsEndpointGetMessage(self._endpoint)  # frees itself, so we must not
            found.append(
                (helics.helicsMessageGetOriginalSource(message), helics.helicsMessageGetBytes(message))
            )
        return found

    def leave(self, fault: str = "") -> None:
        """A fault, or a wait that was given up, ends the others' waits too."""
        helics, federate = self._helics, self._federate

        def disconnect() -> None:
            with suppress(helics.HelicsException):
                if fault or self._busy:
                    helics.helicsFederateGlobalError(federate, -4, fault or f"{self.name} gave up")
            with suppress(helics.HelicsException):
                helics.helicsFederateDisconnect(federate)

        self._jobs.put(None)
        if federate is not None:
            _within(disconnect, _LEAVE_SECONDS)


def _within(job: Callable[[], None], seconds: float) -> None:
    thread = threading.Thread(target=job, daemon=True)
    thread.start()
    thread.join(seconds)


class Federation:
    """The operator's end: a `Carrier` to `count` groups of agents."""

    def __init__(self, address: Address, count: int, check: Callable[[], None] = lambda: None) -> None:
        self._own, self._seconds = Federate(OPERATOR, address, check), address.timeout_seconds
        self._count, self._groups, self._over = count, list[str](), False

    def exchange(self, downlink: bytes) -> bytes:
        """One turn."""
        self._groups = self._groups or self._own.join(self._count)
        self._own.send(downlink, self._groups)
        try:
            heard = self._own.advance(self._own.time + 2, self._seconds)
        except TimeoutError:
            raise LinkError(
                f"{self._silent()} gave no answer within {self._seconds:g} s (controller.timeout_seconds)."
            ) from None
        except LinkError as error:
            if GROUP in str(error):
                raise
            raise LinkError(f"{self._silent()} is gone. {error}") from error
        self._over = Kind.STOP in frames_of(downlink).kind
        return _checked(heard, self._groups)

    def _silent(self) -> str:
        """The groups that have not asked for their next turn."""

        def is_on(name: str) -> bool:
            times = self._own.ask(name, "current_time")
            return isinstance(times, dict) and times.get("requested_time", 0) > self._own.time + 1

        if not self._own.members():
            return "The broker"
        return ", ".join(x for x in self._groups if not is_on(x)) or "Another federate"

    def close(self) -> None:
        """Leave the federation."""
        self._own.leave("" if self._over else "the operator has stopped")


def _checked(heard: list[tuple[str, bytes]], senders: list[str]) -> bytes:
    """Each sender's bytes must be whole frames, so that one cannot garble another's."""
    for sender, content in heard:
        try:
            if sender not in senders:
                raise MessageError("a message came from outside the negotiation")
            frames_of(content)
        except MessageError as error:
            raise MessageError(f"{error}; it was sent by {sender}") from error
    return b"".join(content for _, content in heard)


def serve(group: Group, number: int, count: int, address: Address) -> None:
    """Carry the turns of one group of `count`, until the operator, which may take any time, says stop."""
    own, fault = Federate(f"{GROUP}{number}", address), "it was interrupted"
    try:
        others, said, over = [x for x in own.join(count) if x != own.name], b"", False
        while not over:
            heard = own.advance(own.time + 2 - (own.time == 0), float("inf"))
            downlink = _checked([x for x in heard if x[0] == OPERATOR], [OPERATOR])
            overheard = _checked([x for x in heard if x[0] != OPERATOR], others)
            said = group.turn(downlink, said + overheard)
            own.send(said, [OPERATOR, *others] if is_for_agents(said) else [OPERATOR])
            said, over = said * is_for_agents(said), Kind.STOP in frames_of(downlink).kind
        fault = ""
    except MessageError as error:
        fault = str(error)
        raise LinkError(f"The negotiation broke off: {error}.") from error
    except Exception as error:
        fault = str(error)
        raise
    finally:
        own.leave(fault and f"{own.name} stopped: {fault}")
