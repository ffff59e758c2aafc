"""Run one command, and turn however it ends into an exit code."""

import gc
import io
import json
import logging
import os
import signal
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

from dnmf._cli import arguments, configuration, output
from dnmf._errors import InputError, MissingExtraError
from dnmf._store.credentials import redact
from dnmf._workers.phases import recording

log = logging.getLogger("dnmf")
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_WITH_OWN_MODULES = ("topics", "export", "info", "edit", "tag")
_STATUS = {0: "finished", 2: "bad_input", 130: "interrupted", 143: "interrupted"}


def command() -> None:
    """Be the process `dnmf`.

    Its libraries make a million objects that live to the end, and each of Python's collections
    would walk them all. That is a second of a short command.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    code = main()
    gc.freeze()
    sys.exit(code)


def main(argv: list[str] | None = None) -> int:
    began = time.monotonic()
    summary = dict[str, Any]()
    reporting = dict[str, Any]()
    # As a container's first process, Python would otherwise ignore SIGTERM.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack × or a term's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    output.set_up("text")
    try:
        settings = arguments.parse(argv)
    except InputError as error:
        log.error("%s", error)
        return 2
    phases: list[dict[str, Any]] = []
    try:
        with recording(phases):
            summary = _run(settings, reporting) or {}
        code = 0
    except (InputError, MissingExtraError) as error:
        code = 2
        summary["error"] = str(error)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141  # SIGPIPE's, which Windows has no name for
    except (OSError, MemoryError) as error:
        code = 1
        summary["error"] = str(error) or "Out of memory. Lower memory_limit."
    except KeyboardInterrupt as error:
        code = 130
        summary["error"] = str(error) or "Interrupted."
    except SystemExit:
        code = 143
        summary["error"] = "Terminated."
    except Exception as error:
        log.exception("This is a fault in dnmf or in a library that it uses.")
        code = 1
        summary["error"] = repr(error)
    if code:
        summary["error"] = redact(summary["error"])
        log.error("%s", summary["error"])
    summary["phases"] = phases
    seconds = round(time.monotonic() - began, 3)
    _report(
        {"status": _STATUS.get(code, "failed"), "exit_code": code, **summary, "seconds": seconds},
        reporting,
    )
    return code


def _run(settings: dict[str, Any], reporting: dict[str, Any]) -> dict[str, Any] | None:
    """Run the command.

    `reporting` is filled as early as can be, so that even bad settings are reported as asked.
    """
    name = settings.pop("command")
    if name in ("discover", "fit"):
        for key in ("log_format", "summary"):
            reporting[key] = settings.get(key) or os.environ.get(f"DNMF_{key.upper()}")
        output.set_up(reporting["log_format"] or "text")
        settings = configuration.complete(name, settings)
        reporting.update({key: settings.pop(key, None) for key in reporting})
        output.set_up(reporting["log_format"] or "text")
    elif name == "consensus":
        reporting.update({key: settings.pop(key, None) for key in ("log_format", "summary")})
        output.set_up(reporting["log_format"] or "text")
    flags = arguments.COMMANDS[name][2]
    if arguments.PROGRESS in flags:
        settings.setdefault("progress", True)
    if arguments.CLIENT in flags:
        settings["client"] = (
            settings.get("client") or os.environ.get("DASK_SCHEDULER_ADDRESS") or None
        )
        if settings["client"]:
            output.adopt_dask()
    module = import_module(f"dnmf._cli.{name if name in _WITH_OWN_MODULES else 'commands'}")
    return getattr(module, name.replace("-", "_"))(**settings)


def _report(summary: dict[str, Any], reporting: dict[str, Any]) -> None:
    if reporting.get("log_format") == "json":
        print(json.dumps(summary), flush=True)
    elif reporting and summary["status"] == "finished":
        steps = f"{summary['n_iter']} iterations"
        if stability := summary.get("stability"):
            span = f"{min(stability):.2f} to {max(stability):.2f}"
            steps = f"{summary['starts']} starts, stability {span}"
        print(
            f"Wrote {summary['output']}: relative error {summary['relative_error']:.6g} after "
            f"{steps} ({summary['stop_reason']})."
        )
        if changes := summary.get("changes"):
            kept, new, retired = (changes[kind] for kind in ("kept", "new", "retired"))
            print(f"Kept {len(kept)} components; new: {new}; retired: {retired}.")
        if edited := summary.get("retired_edits"):
            print(f"Edited topics that are retired: {[each['id'] for each in edited]}.")
        if "report" in summary:
            print(f"The report is {summary['report']}.")
    if path := reporting.get("summary"):
        try:
            Path(path).write_text(output.as_written_to(path, summary))
        except OSError as error:
            log.warning("Could not write the summary: %s", error)
