"""The types of src/sandbox/protocol, which says what they mean. `make schema` writes this file."""

from collections.abc import Sequence
from typing import Any, Literal, NotRequired, TypedDict

MessageReady = TypedDict("MessageReady", {"op": 'Literal["ready"]'})
MessageRequest = TypedDict("MessageRequest", {"op": 'Literal["request"]', "id": 'int', "request": 'Request'})
MessageCancel = TypedDict("MessageCancel", {"op": 'Literal["cancel"]', "id": 'int'})
MessageProgress = TypedDict("MessageProgress", {"op": 'Literal["progress"]', "message": 'str'})
MessageWake = TypedDict("MessageWake", {"op": 'Literal["wake"]', "seconds": 'float'})
MessageIdle = TypedDict("MessageIdle", {"op": 'Literal["idle"]'})
MessagePlanEnds = TypedDict("MessagePlanEnds", {"op": 'Literal["plan_ends"]', "line": NotRequired['int | None'], "need": 'str'})
MessageDone = TypedDict("MessageDone", {"op": 'Literal["done"]', "error": NotRequired['Raised | None'], "notes": 'Sequence[str]'})
Message = MessageReady | MessageRequest | MessageCancel | MessageProgress | MessageWake | MessageIdle | MessagePlanEnds | MessageDone

RequestCall = TypedDict("RequestCall", {"kind": 'Literal["call"]', "name": 'str', "raw": 'bool', "patient": NotRequired['bool'], "site": NotRequired['CallSite'], "batch": NotRequired['int | None'], "after": NotRequired['int']})
RequestBatch = TypedDict("RequestBatch", {"kind": 'Literal["batch"]', "number": 'int', "items": 'int', "name": NotRequired['str | None']})
RequestSaveScript = TypedDict("RequestSaveScript", {"kind": 'Literal["save_script"]', "name": 'str', "replace": 'bool'})
RequestGetRun = TypedDict("RequestGetRun", {"kind": 'Literal["get_run"]', "run": 'str'})
RequestFinishLogin = TypedDict("RequestFinishLogin", {"kind": 'Literal["finish_login"]', "code": 'str'})
RequestLogOut = TypedDict("RequestLogOut", {"kind": 'Literal["log_out"]', "source": 'str'})
RequestLookup = TypedDict("RequestLookup", {"kind": 'Literal["lookup"]', "names": 'Sequence[str]', "called": 'Sequence[str]'})
RequestWhich = TypedDict("RequestWhich", {"kind": 'Literal["which"]', "binary": 'str'})
RequestHostPath = TypedDict("RequestHostPath", {"kind": 'Literal["host_path"]', "path": 'str'})
RequestMembers = TypedDict("RequestMembers", {"kind": 'Literal["members"]', "source": 'str'})
RequestHelp = TypedDict("RequestHelp", {"kind": 'Literal["help"]', "name": 'str'})
RequestSearchCapabilities = TypedDict("RequestSearchCapabilities", {"kind": 'Literal["search_capabilities"]', "query": 'str'})
RequestSaveResult = TypedDict("RequestSaveResult", {"kind": 'Literal["save_result"]', "label": NotRequired['str | None']})
RequestLoadResult = TypedDict("RequestLoadResult", {"kind": 'Literal["load_result"]', "handle": 'str'})
RequestSaveArtifact = TypedDict("RequestSaveArtifact", {"kind": 'Literal["save_artifact"]', "filename": NotRequired['str | None'], "label": NotRequired['str | None']})
RequestLoadArtifact = TypedDict("RequestLoadArtifact", {"kind": 'Literal["load_artifact"]', "handle": 'str'})
RequestListArtifacts = TypedDict("RequestListArtifacts", {"kind": 'Literal["list_artifacts"]'})
RequestShowImage = TypedDict("RequestShowImage", {"kind": 'Literal["show_image"]', "mime_type": 'str'})
RequestPackage = TypedDict("RequestPackage", {"kind": 'Literal["package"]', "module": 'str', "need": 'Need'})
RequestBytecode = TypedDict("RequestBytecode", {"kind": 'Literal["bytecode"]', "path": 'str'})
RequestFile = TypedDict("RequestFile", {"kind": 'Literal["file"]', "operation": 'FileOperation'})
Request = RequestCall | RequestBatch | RequestSaveScript | RequestGetRun | RequestFinishLogin | RequestLogOut | RequestLookup | RequestWhich | RequestHostPath | RequestMembers | RequestHelp | RequestSearchCapabilities | RequestSaveResult | RequestLoadResult | RequestSaveArtifact | RequestLoadArtifact | RequestListArtifacts | RequestShowImage | RequestPackage | RequestBytecode | RequestFile

CallSite = TypedDict("CallSite", {"mentions": NotRequired['Sequence[Any]'], "item": NotRequired['Sequence[str]'], "made_up": NotRequired['Sequence[str]'], "for_all": NotRequired['Sequence[str]'], "drawn_at": NotRequired['Sequence[int]']})

Need = Literal["required"] | Literal["optional"]

FileOperation = TypedDict("FileOperation", {"path": 'str', "handle": NotRequired['int | None'], "closed": NotRequired['Sequence[int]']})

Raised = TypedDict("Raised", {"type": NotRequired['str'], "message": NotRequired['str'], "traceback": NotRequired['str'], "hint": NotRequired['str'], "errno": NotRequired['str']})

FileActionStat = TypedDict("FileActionStat", {"do": 'Literal["stat"]'})
FileActionOpen = TypedDict("FileActionOpen", {"do": 'Literal["open"]', "next": 'Sequence[str]'})
FileActionList = TypedDict("FileActionList", {"do": 'Literal["list"]'})
FileActionReadLink = TypedDict("FileActionReadLink", {"do": 'Literal["read_link"]'})
FileActionRead = TypedDict("FileActionRead", {"do": 'Literal["read"]', "offset": 'int', "length": 'int'})
FileActionHold = TypedDict("FileActionHold", {"do": 'Literal["hold"]', "is_writing": 'bool'})
FileActionClose = TypedDict("FileActionClose", {"do": 'Literal["close"]'})
FileActionLock = TypedDict("FileActionLock", {"do": 'Literal["lock"]', "lock": 'LockAction'})
FileActionMayWrite = TypedDict("FileActionMayWrite", {"do": 'Literal["may_write"]'})
FileActionCreate = TypedDict("FileActionCreate", {"do": 'Literal["create"]'})
FileActionWrite = TypedDict("FileActionWrite", {"do": 'Literal["write"]', "offset": 'int'})
FileActionAppend = TypedDict("FileActionAppend", {"do": 'Literal["append"]'})
FileActionTruncate = TypedDict("FileActionTruncate", {"do": 'Literal["truncate"]', "size": 'int'})
FileActionMkdir = TypedDict("FileActionMkdir", {"do": 'Literal["mkdir"]'})
FileActionUnlink = TypedDict("FileActionUnlink", {"do": 'Literal["unlink"]'})
FileActionRmdir = TypedDict("FileActionRmdir", {"do": 'Literal["rmdir"]'})
FileActionRename = TypedDict("FileActionRename", {"do": 'Literal["rename"]', "to": 'str'})
FileAction = FileActionStat | FileActionOpen | FileActionList | FileActionReadLink | FileActionRead | FileActionHold | FileActionClose | FileActionLock | FileActionMayWrite | FileActionCreate | FileActionWrite | FileActionAppend | FileActionTruncate | FileActionMkdir | FileActionUnlink | FileActionRmdir | FileActionRename

LockActionRange = TypedDict("LockActionRange", {"kind": 'Literal["range"]', "mode": 'Mode', "start": 'int', "length": 'int'})
LockActionTest = TypedDict("LockActionTest", {"kind": 'Literal["test"]', "mode": 'Mode', "start": 'int', "length": 'int'})
LockActionFlock = TypedDict("LockActionFlock", {"kind": 'Literal["flock"]', "mode": 'Mode'})
LockActionUseLog = TypedDict("LockActionUseLog", {"kind": 'Literal["use_log"]', "is_writing": 'bool'})
LockActionLeaveLog = TypedDict("LockActionLeaveLog", {"kind": 'Literal["leave_log"]'})
LockActionPrepareLog = TypedDict("LockActionPrepareLog", {"kind": 'Literal["prepare_log"]'})
LockAction = LockActionRange | LockActionTest | LockActionFlock | LockActionUseLog | LockActionLeaveLog | LockActionPrepareLog

Mode = Literal["shared"] | Literal["exclusive"] | Literal["unlocked"]

OrderStart = TypedDict("OrderStart", {"op": 'Literal["start"]', "backend": 'Backend', "memory_mb": 'int', "processes": 'int', "longest_silence": 'int'})
OrderConfigure = TypedDict("OrderConfigure", {"op": 'Literal["configure"]', "sources": 'Any', "timezone": 'Zone', "longest_silence": 'int', "has_own_workspace": 'bool', "may_ask": 'bool', "host_folder": 'str | None'})
OrderRun = TypedDict("OrderRun", {"op": 'Literal["run"]', "number": 'int', "code": 'str', "seed": 'str', "afresh": 'bool', "lost_locks": 'Sequence[str]', "hidden": 'Sequence[str]', "folders": 'Sequence[str]', "preload": 'Sequence[str]', "may_use_pyarrow": 'bool', "plan": 'Planning | None'})
OrderReply = TypedDict("OrderReply", {"op": 'Literal["reply"]', "id": 'int', "form": 'Form'})
OrderRefusal = TypedDict("OrderRefusal", {"op": 'Literal["refusal"]', "id": 'int', "error": 'Any'})
OrderWake = TypedDict("OrderWake", {"op": 'Literal["wake"]'})
OrderPing = TypedDict("OrderPing", {"op": 'Literal["ping"]'})
OrderInterrupt = TypedDict("OrderInterrupt", {"op": 'Literal["interrupt"]'})
OrderCompile = TypedDict("OrderCompile", {"op": 'Literal["compile"]', "path": 'str'})
OrderImportForSnapshot = TypedDict("OrderImportForSnapshot", {"op": 'Literal["import_for_snapshot"]', "modules": 'Sequence[str]', "seed": 'str'})
Order = OrderStart | OrderConfigure | OrderRun | OrderReply | OrderRefusal | OrderWake | OrderPing | OrderInterrupt | OrderCompile | OrderImportForSnapshot

Backend = Literal["pyodide"] | Literal["bwrap"] | Literal["docker"] | Literal["local_unsafe"] | Literal["remote"]

Zone = TypedDict("Zone", {"name": 'str', "rule": 'str | None'})

Planning = TypedDict("Planning", {"run": 'str', "brackets": 'Sequence[str]', "mark": 'str'})

Form = Literal["json"] | Literal["text"] | Literal["bytes"] | Literal["media"] | Literal["with_media"] | Literal["script"] | Literal["stand_in"]
