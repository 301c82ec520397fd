// The types of src/sandbox/protocol, which says what they mean. `make schema` writes this file.

type EngineRequestPing = { op: "ping" };
type EngineRequestFile = FileOperation & { op: "file" };
type EngineRequestLocalTime = { op: "local_time", zone: string, seconds: number };
type EngineRequestFatal = Fatal & { op: "fatal" };
type EngineRequestAsset = { op: "asset", name: string };
type EngineRequestPlan = { op: "plan" };
type EngineRequestSnapshotPart = { op: "snapshot_part" };
type EngineRequestNextSnapshotPart = { op: "next_snapshot_part", may_map?: boolean };
type EngineRequestReady = { op: "ready" };
type EngineRequest = EngineRequestPing | EngineRequestFile | EngineRequestLocalTime | EngineRequestFatal | EngineRequestAsset | EngineRequestPlan | EngineRequestSnapshotPart | EngineRequestNextSnapshotPart | EngineRequestReady;

type FileOperation = { path: string, handle?: number | null, closed?: number[] };

type Cause = "out_of_memory" | "stack_overflow" | "other";

type Fatal = { reason: string, cause?: Cause };

type FileActionStat = { do: "stat" };
type FileActionOpen = { do: "open", next: string[] };
type FileActionList = { do: "list" };
type FileActionReadLink = { do: "read_link" };
type FileActionRead = { do: "read", offset: number, length: number };
type FileActionHold = { do: "hold", is_writing: boolean };
type FileActionClose = { do: "close" };
type FileActionLock = { do: "lock", lock: LockAction };
type FileActionMayWrite = { do: "may_write" };
type FileActionCreate = { do: "create" };
type FileActionWrite = { do: "write", offset: number };
type FileActionAppend = { do: "append" };
type FileActionTruncate = { do: "truncate", size: number };
type FileActionMkdir = { do: "mkdir" };
type FileActionUnlink = { do: "unlink" };
type FileActionRmdir = { do: "rmdir" };
type FileActionRename = { do: "rename", to: string };
type FileAction = FileActionStat | FileActionOpen | FileActionList | FileActionReadLink | FileActionRead | FileActionHold | FileActionClose | FileActionLock | FileActionMayWrite | FileActionCreate | FileActionWrite | FileActionAppend | FileActionTruncate | FileActionMkdir | FileActionUnlink | FileActionRmdir | FileActionRename;

type LockActionRange = { kind: "range", mode: Mode, start: number, length: number };
type LockActionTest = { kind: "test", mode: Mode, start: number, length: number };
type LockActionFlock = { kind: "flock", mode: Mode };
type LockActionUseLog = { kind: "use_log", is_writing: boolean };
type LockActionLeaveLog = { kind: "leave_log" };
type LockActionPrepareLog = { kind: "prepare_log" };
type LockAction = LockActionRange | LockActionTest | LockActionFlock | LockActionUseLog | LockActionLeaveLog | LockActionPrepareLog;

type Mode = "shared" | "exclusive" | "unlocked";

type Attributes = { directory: boolean, size: number, modified: number, mode: number, inode: number | null, may_be_link: boolean };

type Period = { offset: number, is_summer: boolean, abbreviation: string, from: number | null, until: number | null };

type EntryKind = "file" | "folder" | "link";
