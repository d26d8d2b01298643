/*
 * The interface between a Harmonium runtime, its shims and its clients.
 *
 * Transport: a Unix stream socket, framed, binary protocol. The first call on a connection is hello.
 *
 * An item's bytes never travel in a message. A caller that moves bytes sends, with the first bytes of the connection,
 * the descriptor of a memfd of WINDOW_BYTES that is sealed against shrinking. The callee puts the bytes there.
 *
 * Within one PROTOCOL_VERSION, fields and calls are only added.
 */
namespace go wire
namespace py harmonium

const i32 PROTOCOL_VERSION = 1
const i32 WINDOW_BYTES = 4194304
const i32 MOST_GAINS = 128

/** Says what failed and what to do about it. */
exception Failure {
  1: string message
}

enum State {
  RESIDENT = 1
  PARTIAL = 2
  CONTRACTED = 3
}

/** What a shim knows of one item. Times are nanoseconds since 1970. */
struct Item {
  /** Stays the same through renames and links. */
  1: i64 id
  /** Changes whenever the content may have. Meaningful only while the shim runs. */
  2: i64 generation
  3: State state
  4: i64 size
  /** Disk that the item's content takes now, and that it takes when resident. */
  5: i64 diskBytes
  6: i64 residentBytes
  /** The content hash that the item had when it was last contracted, unless it has changed since. */
  7: optional binary hash
  /** The shim knows that the item's bytes are those of hash. Without this, hash is only a hint. */
  8: bool proven
  /** The item's durable record is a placeholder, so the content of hash must be kept. */
  9: bool placeholder
  10: bool open
  11: bool pinned
  12: i64 usedAt
  13: i64 modifiedAt
  /** usedAt is the shim's guess from the item's times, not an access that it saw. */
  14: bool usedAtGuessed
  /** The item's record cannot be read. */
  15: optional string damage
  /** It has motifs of its own that may do in place of a copy. Offer it to the shim before storing it. */
  16: bool offered
  /** Those motifs are being tried. */
  17: bool proving
  /** It is contracted on the strength of those motifs, and so is no placeholder that a keeper must cover. */
  18: bool leaning
  /** It has no name, and is kept only because other items are made from it. */
  19: bool retained
  /** The accesses since the last report that needed its content. Creating or replacing it only moves usedAt. */
  20: i32 uses
  /** How long its own motifs took to make it, if it would come back through them. */
  21: i64 expandNanoseconds
  /** It is shared, so other devices may have its content. See Folder. */
  22: bool shared
  /** It is retained only for sync. */
  23: bool inCellar
  /** It is resident, and nobody has been able to write to it since it had the bytes of hash. Any others are damage. */
  24: bool vouched
  /** It has that hash only for the sake of scrubs, which is no reason to keep a copy outside the store. */
  25: bool noted
}

/** The opens, closes and changes since the last report, as the present state of the items concerned. */
struct Report {
  1: list<Item> items
  2: list<i64> removed
  /** Disk that the shim's part of the store takes. */
  3: i64 diskBytes
  /** Every item has been reported since attach. */
  4: bool complete
  /** Why some items could not be found, if so. Nothing is reclaimed meanwhile. */
  5: optional string unreadable
  /** Bytes that writers are waiting to add. */
  6: i64 wantedBytes
  /** The part of diskBytes that the shim will free by itself, so that nothing need be contracted for it. */
  7: i64 garbageBytes
  /** The shim is freeing that, or is still finding items that could be contracted. */
  8: bool busy
}

/** Bounds on the shim's diskBytes. */
struct Budget {
  /** What fits in the quota. */
  1: i64 room
  /** Writers wait above this. */
  2: i64 limit
  /** The largest item that would fit once everything else is contracted. */
  3: i64 largest
  /** Writers that do not fit fail, once nothing more can be contracted. */
  4: bool hard
  5: bool exhausted
  /** How long a read may wait for its bytes. */
  6: i64 readMilliseconds
  /** The quota, or a very large number. */
  7: i64 quota
}

/** A piece of content. Its offset is a multiple of the chunk size. */
struct Range {
  1: i64 item
  2: binary hash
  3: i64 size
  4: i64 offset
  5: i32 length
  /** Nobody has asked for it yet, so a failure is not recorded against the item. */
  6: bool speculative
}

/** The answer for one range: its bytes are in the window, unless a field is set. */
struct Span {
  /** This many bytes from the range's offset are zeros. It covers the range, and may go beyond. */
  1: i64 zeros
  2: optional string error
}

/** A durable guarantee that a motif regenerates one generation of an item. */
struct Proof {
  1: i64 item
  2: i64 generation
  3: binary hash
  /** No keeper has a copy. The shim drops the bytes only if the item's own motifs are still proven and grounded. */
  4: bool leaning
}

enum Reason {
  OPEN = 1
  CHANGED = 2
  PINNED = 3
  /** No motif would save any space. */
  NO_GAIN = 4
  GONE = 5
  FAILED = 6
  /** The disk is full, or a hard quota is. */
  NO_ROOM = 7
  /** It needs a remote that is out of reach. */
  UNREACHABLE = 8
  /** A rule keeps it resident. */
  RULE = 9
  /** From check: it can come back, but one of its copies is damaged or out of reach. */
  DEGRADED = 10
  /** Its motifs are being run. */
  PROVING = 11
  /** It is vouched, and its bytes are not those of its hash. */
  DAMAGED = 12
}

/** An item for which a call did not do its work. */
struct Refusal {
  1: i64 item
  2: Reason reason
  3: string message
}

exception Refused {
  1: Refusal refusal
}

struct Tally {
  1: i64 items
  2: i64 logicalBytes
  3: i64 diskBytes
}

struct RemoteStatus {
  1: string name
  2: string url
  3: bool encrypted
  4: bool reachable
  /** Why nothing is contracted toward it. */
  5: optional string problem
  6: i64 storedBytes
  /** The part of that which belongs to the store that this one was copied from. */
  7: i64 sharedBytes
  /** Bytes a second, or 0. */
  8: i64 uploadLimit
  9: i64 downloadLimit
}

/** What would be expanded with some quota, by the accesses so far. */
struct Forecast {
  1: i64 quotaBytes
  2: i64 bytesPerDay
  3: double secondsPerDay
}

struct Advice {
  /** What it rests on. Older accesses count for less. */
  1: i64 accesses
  2: double seconds
  /** At half of today's ceiling, at that, and at twice that. Without one, the footprint takes its place. */
  3: list<Forecast> forecasts
}

/** A volume's part of a shared budget. */
struct Share {
  /** Both are unset if the runtime has no budget. */
  1: optional i64 bytes
  2: optional i64 budgetBytes
  /** More is due, once other volumes have made room. */
  3: bool growing
}

/** The waiting that a share would save, in seconds a second. */
struct Gain {
  1: i64 share
  2: double saves
}

struct Claim {
  /** The store's path. It is shown only to the same user. */
  1: binary store
  2: i64 footprint
  /** The share that it cannot shrink below, and that in which it could keep all that it has. */
  3: i64 floor
  4: i64 held
  5: i64 minimum
  6: i64 maximum
  7: double weight
  /** At most MOST_GAINS, in rising order. */
  8: list<Gain> gains
}

struct Member {
  1: Claim claim
  2: optional i64 shareBytes
}

struct Members {
  1: optional i64 budgetBytes
  2: list<Member> own
  3: i32 runtimePid
}

enum Fate {
  REPAIRED = 1
  /** Another holder has it, from which a copy is being made. */
  REPLACING = 2
  UNREPAIRED = 3
}

/** One damaged thing. */
struct Finding {
  /** Set for an item that has a name. */
  1: optional binary name
  2: string what
  3: Fate fate
  /** What it was repaired from, or why it was not. */
  4: string detail
}

struct Scrub {
  1: i64 beganAt
  /** It is 0 until then. */
  2: i64 endedAt
  /** What has been read: resident items, the store's own packs, and copies elsewhere. */
  3: i64 items
  4: i64 itemBytes
  5: i64 objectBytes
  6: i64 sampledBytes
  7: i64 repaired
  8: i64 unrepaired
  /** The first of those, the unrepaired before the others. */
  9: list<Finding> findings
  /** What could not be done. */
  10: list<string> problems
  /** Items that were passed over, because they were open for writing. */
  11: i64 busyItems
  /** Resident items that had no hash to check. */
  12: i64 unhashedItems
}

struct Healing {
  1: i64 parityBytes
  /** The level of parity, in percent. */
  2: i32 level
  /** The items and packs that are still to get parity at that level. */
  3: i64 unprotected
  /** How many damaged things have ever been found in the store itself. */
  4: i64 errors
  5: optional Scrub last
  6: optional Scrub underWay
  /** When the next is due, or 0. */
  7: i64 nextAt
}

struct Sample {
  1: i64 at
  2: i64 footprintBytes
  /** The footprint to keep under, or -1. */
  3: i64 ceilingBytes
}

enum Happening {
  CONTRACTED = 1
  EXPANDED = 2
  REPAIRED = 3
  FAILED = 4
}

/** Like things that have happened in a row. item is the last of them, and name one of its names. */
struct Event {
  1: i64 at
  2: Happening happening
  3: i64 count
  4: i64 bytes
  5: i64 item
  6: optional binary name
  7: string message
}

struct Activity {
  /** The older, the sparser. */
  1: list<Sample> history
  /** The newest first. */
  2: list<Event> events
  /** These are since the runtime started: one sum of each kind of event, and the reads of contracted items. */
  3: list<Event> totals
  4: i64 fetches
  5: i64 fetchedBytes
  6: double fetchSeconds
}

struct Status {
  1: optional i64 quotaBytes
  2: optional i64 minFreeBytes
  3: bool hard
  4: string policy
  5: i64 footprintBytes
  6: i64 objectBytes
  7: map<State, Tally> states
  /** The items that are not contracted although the policy would allow it. */
  8: map<Reason, Tally> held
  /** By how much the footprint exceeds the quota, or the free space falls short. */
  9: i64 excessBytes
  /** The runtime has nothing more to contract or reclaim. */
  10: bool exhausted
  /** The shim has reported every item. */
  11: bool complete
  12: list<string> attention
  13: i32 runtimePid
  14: i32 shimPid
  /** What the policy may still contract. */
  15: i64 contractibleBytes
  16: list<RemoteStatus> remotes
  /** Deleted and overwritten inputs that derived items still need. They are in none of the states. */
  17: Tally retained
  18: optional Advice advice
  19: optional Share share
  /** The part of the footprint that is kept for other devices. */
  20: i64 lentBytes
  21: Healing healing
}

struct Motif {
  1: string name
  /** Whether it can regenerate the item now, and if not, why. */
  2: bool proven
  3: optional string problem
  4: list<string> copies
  5: list<i64> dependencies
  6: optional string remote
  /** The rest is for a motif that was created or attached. item is the name of the item that has it. */
  7: binary item
  8: map<string, string> arguments
  9: list<string> command
  /** The present names of the dependencies. One that has been deleted has an empty name. */
  10: list<binary> inputs
  11: i32 uid
  /** How long its last run took. */
  12: i64 nanoseconds
  /** An input has changed, so the next access makes the item anew. */
  13: bool stale
  /** The end of what its last run wrote to standard error. */
  14: binary errors
}

/** What the shim must know of a template. */
struct Traits {
  1: string name
  2: string summary
  /** The arguments whose values are names of items. */
  3: list<string> inputKeys
  /** One run proves it. Otherwise a second run must give the same bytes. */
  4: bool repeatable
  /** It is run again before each contraction that relies on it. */
  5: bool perishable
  6: bool writesBack
  7: bool cleansUp
  8: bool runsCommand
  /** It is compress, remote or peer, and asks for a copy to be kept although the item has other motifs. */
  9: bool keeps
}

/** Asks for a motif. Names of items are paths from the top of the volume, without symbolic links. */
struct MotifRequest {
  1: string name
  2: string template
  3: map<string, string> arguments
  /** For the command template: the program and its arguments, the items that it reads, where it runs, and with what. */
  4: list<string> command
  5: list<string> inputs
  /** An absolute path. Empty is the top of the volume. */
  6: string directory
  7: map<string, string> environment
  /** For createMotif: the permission bits, where 0 is 0644, and whether to leave the new item resident. */
  8: i32 mode
  9: bool resident
}

struct Account {
  1: i32 uid
  2: i32 gid
  3: list<i32> groups
}

/** An item that a recipe reads, as it was in the run that gave the recipe's result. */
struct Input {
  1: i64 item
  /** Where a command expects it. */
  2: string name
  /** The argument that named it, if one did. */
  3: string key
  /** Nobody named it, but the command opened it. */
  4: bool found
  /** A change of it does not make the item anew, because it is itself made from the item. */
  5: bool echo
  6: binary hash
  7: i64 size
  8: i32 mode
  9: i64 modifiedAt
  10: i32 uid
  11: i32 gid
}

struct Output {
  1: binary hash
  2: i64 size
  3: i64 nanoseconds
  /** Each chunk's hash, end to end, if the template can give chunks one by one. */
  4: binary chunkHashes
  /** The command made its output file so. */
  5: bool executable
}

/** A motif as it is stored and run. */
struct Recipe {
  1: required Traits traits
  2: map<string, string> arguments
  3: list<string> command
  4: string directory
  5: map<string, string> environment
  /** Where the volume was mounted, which directory and command may mention. */
  6: string root
  7: required Account account
  8: list<Input> inputs
  9: bool anyOutput
  /** What it gave for those inputs. */
  10: optional Output output
  /** The result is proven to come back, or has been seen not to. */
  11: bool verified
  12: bool varies
}

/** What a store keeps of one item's motifs. */
struct Dossier {
  1: i64 item
  2: list<Recipe> recipes
  /** An item that was about to take this one's place as an input, under this name. */
  3: i64 heir
  4: string heirName
}

enum Action {
  EXPAND = 1
  /** Puts a range of the result in the window. */
  READ = 2
  /** Writes the item back. Its content is the input after the recipe's last. */
  CONTRACT = 3
  CLEAN_UP = 4
}

struct Job {
  1: i64 id
  2: Action action
  3: required Recipe recipe
  /** Where the volume is mounted now, if it is. */
  4: string mount
  /** For each input, a path at which the recipe's account finds it as recorded, or nothing. */
  5: list<string> paths
  /** A command is to see the volume itself, and not only its inputs. */
  6: bool inPlace
  /** For EXPAND: leave the output in the store's staging directory, named after id in decimal. */
  7: bool keep
  /** For READ, the range. For CONTRACT, length is the item's size. */
  8: i64 offset
  9: i64 length
}

struct Outcome {
  1: optional Output output
  2: optional string failure
  3: binary errors
}

/** What the shim says of an item that is to be contracted, or checked, without a copy. */
struct Grounds {
  1: i64 item
  /** Unset if its motifs will do. */
  2: optional Refusal refusal
  /** The placeholders at which they end, and which keepers must be able to regenerate. */
  3: list<i64> placeholders
}

struct Backlog {
  /** Work is under way that will change the footprint. */
  1: bool busy
  2: list<string> attention
}

struct Explanation {
  1: list<Motif> motifs
  2: optional string lastError
  3: optional string whyResident
  /** The expression of the rule that selects the item. */
  4: optional string rule
}

struct Entry {
  /** The shim's name for the item: for HarmFS, its path in the volume. */
  1: binary name
  2: optional Item item
  /** Set, in place of item, for a name that holds other names. */
  3: bool directory
}

/** A name, and the items at or below it. */
struct Portion {
  1: binary name
  2: bool directory
  3: bool pinned
  4: map<State, Tally> states
}

/** Asks for a page of what is in a directory, the largest first. */
struct Question {
  1: binary name
  /** Only the names that contain this, in any letter case. */
  2: string part
  /** By the disk that they take, and not by their size. */
  3: bool byDisk
  4: i32 offset
  5: i32 limit
}

struct Breakdown {
  /** The directory itself. */
  1: Portion whole
  /** How many names answer the question. */
  2: i32 count
  3: list<Portion> page
}

struct Attribute {
  1: binary name
  2: binary value
}

/** One name as a backup has it: a file of any kind, or a key. */
struct Node {
  /** A path, where "." is the top. */
  1: binary name
  2: i64 item
  3: i64 size
  /** Unset for an empty item, for one that is in data, and while only reading it would tell. */
  4: optional binary hash
  /** A symbolic link's target, or a small value. */
  5: optional binary data
  6: optional Inode inode
  7: optional binary dossier
  /** These are as in Item. A retained one's name means nothing. */
  8: optional bool leaning
  9: optional bool retained
  /** For a value: it has motifs, and it is whatever they give next. */
  10: optional bool made
  11: optional bool unmade
  /** Its content could change without its times showing it. */
  12: optional bool unsettled
  /** How many more copies it is to have than is usual, or fewer. */
  13: optional i8 priority
  /** Its content is left to another member's cloudlet. */
  20: optional bool elsewhere
  /** The rest is not stored. absent says that only keepers have its bytes. */
  14: optional bool absent
  15: optional list<binary> otherNames
  16: optional string damage
  /** These are for sync, and a capture has generation for an item that could be given a hash. busy says that it is open for writing. */
  17: optional i64 generation
  18: optional bool shared
  19: optional bool busy
}

struct Inode {
  /** It includes the kind of file. */
  1: i32 mode
  2: i32 uid
  3: i32 gid
  4: i64 mtimeSeconds
  5: i32 mtimeNanoseconds
  6: i64 ctime
  7: i64 blocks
  8: optional i64 device
  9: optional list<Attribute> attributes
  10: optional bool pinned
  /** It has other names, whose nodes have the same item. */
  11: optional bool linked
}

/** One step of a recovery. A name that is taken stays as it is, unless it is still as was says. */
struct Restoration {
  /** Unset for a name that is to go. */
  1: optional Node node
  2: optional Node was
  /** An earlier name of the same file. */
  3: optional binary linkTo
  /** A directory is restored twice: first to make it, and with this once all that is in it is there. */
  4: bool finish
}

struct Page {
  1: list<Node> nodes
}

struct Part {
  1: binary hash
  2: i64 size
}

/** The pages of one backup, in order. */
struct Manifest {
  1: list<Part> pages
}

/** Names one backup. */
struct Head {
  /** The store that wrote it, and its device if it was in a group. */
  1: string author
  2: string device
  3: string name
  /** It rises with each backup, also from a lost store to the one that recovers it. */
  4: i64 number
  5: i64 takenAt
  6: Part manifest
  7: i64 items
  8: i64 bytes
  9: bool database
  /** Items that a rule keeps out of it. */
  10: i64 excludedItems
  /** Items whose content is left to other members' cloudlets. */
  11: i64 sharedItems
}

/** What has happened to a volume's names. */
struct Changes {
  1: list<binary> names
  /** Directories that have left these names, with whatever was below them. */
  2: list<binary> trees
  /** Content whose stock has changed. */
  3: list<Part> contents
  4: bool more
}

enum Stock {
  NONE = 0
  PLACEHOLDER = 1
  RESIDENT = 2
}

/** Makes a name stand for node, or for nothing, if it still stands for was, or for nothing. */
struct Arrangement {
  1: binary name
  2: optional Node was
  3: optional Node node
  /** An item in the cellar that is to have the name, if it has the content. */
  4: i64 reuse
  /** In place of all that: the name that was is to move to. */
  5: optional binary aside
}

struct Arranged {
  /** The item that has the name now. */
  1: i64 item
  /** CHANGED if the name does not stand for was, and OPEN for a directory that is not empty. */
  2: optional Refusal refusal
}

struct Replica {
  1: string name
  2: string filter
  3: bool reachable
  4: bool parent
  5: optional string problem
  /** The last session that it has answered to the end, or 0. */
  6: i64 syncedAt
  /** What that session sent and received. */
  7: i64 sessionBytes
}

struct SyncStatus {
  1: bool running
  2: string filter
  3: bool readOnly
  4: bool reference
  5: list<Replica> replicas
  6: i64 items
  7: i64 fragments
  /** Each count has the first of its names after it. lone are those whose latest change is nowhere else. */
  8: i64 conflictItems
  9: list<binary> conflicts
  10: i64 loneItems
  11: list<binary> lone
  /** Names whose local changes are not versions yet, or whose versions are not in the volume yet. */
  12: i64 pendingItems
  13: list<string> problems
  14: i64 trashItems
  15: i64 trashBytes
  /** The content that it holds for other devices, and that they hold for it. */
  16: i64 heldBytes
  17: i64 borrowedBytes
  /** Some of the problems are faults. */
  18: bool stuck
}

enum Moment {
  READING = 1
  WRITING = 2
  WRITTEN = 3
}

struct Trashed {
  1: binary name
  2: i64 size
  3: i64 trashedAt
  4: i64 expiresAt
  5: i64 modifiedAt
  /** Another version has taken its place. */
  6: bool overwritten
  /** It tells the entries apart, and rises with time. */
  7: i64 id
}

struct Device {
  1: string id
  2: string name
  3: bool own
  4: bool storageOnly
  5: bool reachable
  6: bool relayed
  7: optional string problem
  8: list<string> addresses
  9: map<string, string> attributes
  /** The rest is as it last said, or as measured from here. 0 is not known. */
  10: i64 lendsBytes
  11: i64 roomBytes
  12: i64 freeBytes
  /** Unset on mains power. */
  13: optional i64 powerBytes
  14: double latencySeconds
  15: double bytesPerSecond
  16: i64 upSeconds
  /** The share of keep-alives that it has answered. */
  17: double availability
  18: bool neighbour
  /** What it keeps for this device, and what this device keeps for it. */
  19: i64 heldBytes
  20: i64 leasedBytes
  /** active, inactive, expired, or empty without a lease. */
  21: string lease
  22: i64 keptBytes
  23: bool readOnly
}

/** The newest backup at a remote, or on the peers. */
struct Destination {
  1: string name
  2: optional Head head
  /** Nothing has changed since it was taken. */
  3: bool current
  /** The copies that an ordinary item is to have there, and how many items have fewer than they should. */
  4: i32 copies
  5: i64 lackingItems
  6: list<string> problems
}

struct BackupStatus {
  1: bool running
  2: list<Destination> destinations
  /** Why some item does not have all its copies. */
  3: list<string> problems
}

struct Recovery {
  1: Head head
  /** Items whose content is nowhere within reach, and the names of the first of them. */
  2: i64 missingItems
  3: list<binary> missing
  /** What could not be restored as it was. */
  4: list<string> problems
  /** The members that have not been heard from, and may have more. */
  5: list<string> awaited
}

service Runtime {
  void hello(1: i32 version) throws (1: Failure failure)

  /** A shim announces itself, and then reports every item. It serves Shim on the store's shim socket. */
  void attach(1: i32 pid) throws (1: Failure failure)
  /** The shim sends one report at a time, in order. */
  Budget notify(1: required Report report) throws (1: Failure failure)
  /** Regenerates and verifies ranges, one after another in the window. */
  list<Span> fetch(1: list<Range> ranges) throws (1: Failure failure)

  Status status() throws (1: Failure failure)
  /** The bytes of items that this runtime has stored or regenerated so far. It shows the progress of another call. */
  i64 moved() throws (1: Failure failure)
  /** Sets and stores the quota, spelled as on the command line. */
  void setQuota(1: string quota) throws (1: Failure failure)
  /** Sets and stores keys of harmonium.toml, all or none. */
  void configure(1: map<string, string> settings) throws (1: Failure failure)
  /** Hurries contraction, and returns when the quota is met, nothing more can be done, or the time is up. */
  Status settle(1: i32 milliseconds) throws (1: Failure failure)
  list<Refusal> contract(1: list<i64> items) throws (1: Failure failure)
  Explanation explain(1: i64 item) throws (1: Failure failure)
  /** Returns the items that cannot come back. */
  list<Refusal> check(1: list<i64> items, 2: bool deep) throws (1: Failure failure)
  /**
   * Checks for damage now, repairs it, and makes the parity that is lacking. settings may have scrub_rate, which is
   * otherwise none, and scrub_sample.
   */
  Scrub scrub(1: map<string, string> settings) throws (1: Failure failure)

  Activity activity() throws (1: Failure failure)

  /** Returns the dashboard's URL, with its token. listen is its HOST:PORT from now on, "none", or "" to leave that open. */
  string dashboard(1: string listen) throws (1: Failure failure)

  /** Rebuilds the catalog from the objects and the shim's items, and says what it did. */
  list<string> repair() throws (1: Failure failure)

  /**
   * Checks and adds a remote, or gives one that exists new credentials or a new place. settings are the keys of its
   * table in harmonium.toml, and environment has the caller's variables that say how to log in.
   */
  void addRemote(1: string name, 2: map<string, string> settings, 3: map<string, string> environment) throws (1: Failure failure)
  void limitRemote(1: string name, 2: map<string, string> settings) throws (1: Failure failure)
  /** First gives whatever depends on it another keeper. It returns what the user should know. */
  list<string> removeRemote(1: string name, 2: bool force) throws (1: Failure failure)
  /** Declares that the stores with which this one shares objects there are gone. */
  void takeOverRemote(1: string name) throws (1: Failure failure)
  /** Fails while the store keeps objects or backups for items that it has lost, which an eject would delete. */
  void checkEjection() throws (1: Failure failure)
  string exportKey() throws (1: Failure failure)

  /**
   * On a volume with allow_other, other users may make the calls from here to listMotifs, on the shared socket.
   * A motif belongs to the user at the other end of the connection, and runs as that user.
   */
  list<Traits> templates(1: string only) throws (1: Failure failure)
  /** Runs the motif, and makes a new item of its output. It returns what the user should know. */
  list<string> createMotif(1: required MotifRequest request) throws (1: Failure failure)
  /** Fails unless the motif gives the very bytes that the item has. */
  void attachMotif(1: required MotifRequest request) throws (1: Failure failure)
  /** The item keeps its content. */
  void detachMotif(1: string name, 2: string template) throws (1: Failure failure)
  /** Makes anew the stale items at or below a name or, with force, all that have motifs, whatever they then give. */
  void refresh(1: string name, 2: bool force) throws (1: Failure failure)
  /** The motifs at or below a name, in order, from after the given name. An empty page is the end. */
  list<Motif> listMotifs(1: string name, 2: binary after) throws (1: Failure failure)

  /** For the shim. A job ends when its caller hangs up. */
  Outcome run(1: required Job job) throws (1: Failure failure)
}

/** The socket of harmonium runtime. */
service Daemon {
  void hello(1: i32 version) throws (1: Failure failure)

  /** Whether serve would do for the caller: it must be the daemon's user, and have this inode for /proc/self/ns/mnt. */
  bool hosts(1: i64 mountNamespace) throws (1: Failure failure)
  /** Is the runtime of a store, on that store's own socket, until the caller hangs up. It serves only its own user. */
  void serve(1: binary store) throws (1: Failure failure)

  /**
   * A connection is one volume, of any user. Its runtime claims several times a second, and keeps to each answer
   * before it claims again.
   */
  Share claim(1: required Claim claim) throws (1: Failure failure)
  /** The caller's own volumes. */
  Members members() throws (1: Failure failure)
  /** For the daemon's user. The budget is spelled as on the command line. */
  void setBudget(1: string budget) throws (1: Failure failure)
}

service Shim {
  void hello(1: i32 version) throws (1: Failure failure)

  /** Reports all changes before it returns. With durable, what it reported also survives a power cut. */
  void flush(1: bool durable) throws (1: Failure failure)
  /** Puts bytes of a resident item in the window, unless it has changed or is being written. */
  Span read(1: i64 item, 2: i64 generation, 3: i64 offset, 4: i32 length) throws (1: Failure failure, 2: Refused refused)
  /** Says that these items are about to be read, so that the disk can work on many at once. */
  void willRead(1: list<i64> items) throws (1: Failure failure)
  /** Drops the bytes of each item that is closed and still of the proof's generation, and reports before it returns. */
  list<Refusal> contract(1: list<Proof> proofs) throws (1: Failure failure)
  /** With wait, the call is held back like a writer while contraction makes room. */
  list<Refusal> expand(1: list<i64> items, 2: bool wait) throws (1: Failure failure)

  /** Lists what is at or below a name, in order, from after the given name. An empty page is the end. */
  list<Entry> browse(1: binary name, 2: bool recursive, 3: binary after) throws (1: Failure failure)
  Breakdown breakDown(1: required Question question) throws (1: Failure failure)

  /** Says why the kernel does not read and write resident items by itself. It is empty if it does. */
  string passthrough() throws (1: Failure failure)

  /** Is read, but also for an item that is pinned or being read. A vouched one comes from the disk, past any cache. */
  Span inspect(1: i64 item, 2: i64 generation, 3: i64 offset, 4: i32 length) throws (1: Failure failure, 2: Refused refused)

  /** Makes the store durable, and has each item that is still of the proof's generation vouch for that hash. */
  list<Refusal> vouch(1: list<Proof> proofs) throws (1: Failure failure)

  /** Writes bytes from the window over a vouched item's. Its times and generation stay. */
  void mend(1: i64 item, 2: i64 generation, 3: i64 offset, 4: i32 length) throws (1: Failure failure, 2: Refused refused)

  /** Some of the names of each item that has any. */
  map<i64, list<binary>> names(1: list<i64> items) throws (1: Failure failure)
  void pin(1: binary name, 2: bool pinned) throws (1: Failure failure)

  /** The runtime's motif calls, once it has checked the template. Without an account, nobody's rights are checked. */
  i64 create(1: required MotifRequest request, 2: required Recipe recipe) throws (1: Failure failure)
  void bind(1: string name, 2: required Recipe recipe) throws (1: Failure failure)
  void unbind(1: string name, 2: string template, 3: required Account account) throws (1: Failure failure)
  void refresh(1: string name, 2: bool force, 3: required Account account) throws (1: Failure failure)
  list<Motif> motifs(1: string name, 2: binary after, 3: required Account account) throws (1: Failure failure)
  list<Motif> motifsOf(1: i64 item) throws (1: Failure failure)
  /** Asks whether items can be contracted without a copy. Trials that are due begin, and with wait they end too. */
  list<Grounds> offer(1: list<i64> items, 2: bool wait) throws (1: Failure failure)
  /** Asks whether leaning items can come back. With deep, their motifs are run to find out. */
  list<Grounds> ground(1: list<i64> items, 2: bool deep) throws (1: Failure failure)
  Backlog backlog() throws (1: Failure failure)
  /** Gives up the motifs of items that are no longer in the store, and says what it did. */
  list<string> repair() throws (1: Failure failure)
  /** Ends the runs that no program is waiting for, and begins none for a moment, so that the volume can be unmounted. */
  void pause() throws (1: Failure failure)

  /** Puts one chunk of a job's input in the window. */
  void readInput(1: i64 job, 2: i32 input, 3: i64 offset, 4: i32 length) throws (1: Failure failure)
  /** Says that the processes of a session work for a job. With apart, they may open nothing in the volume. */
  void started(1: i64 job, 2: i32 session, 3: bool apart) throws (1: Failure failure)

  /** A number that changes whenever a capture might. */
  i64 edition() throws (1: Failure failure)
  /** Ends any capture and, with anew, takes the names as they are at this moment. */
  void capture(1: bool anew) throws (1: Failure failure)
  /** The capture's next nodes, each directory before what is in it. An empty page is the end. */
  list<Node> captured() throws (1: Failure failure)
  /** What is under a name now, if anything. */
  list<Node> recapture(1: binary name) throws (1: Failure failure)
  /** Puts bytes of a node in the window, even if it is open. It refuses if the node has changed. */
  Span readCaptured(1: required Node node, 2: i64 offset, 3: i32 length) throws (1: Failure failure, 2: Refused refused)
  /** Takes the dossiers of nodes that are about to be restored. */
  void restoreMotifs(1: list<Node> nodes) throws (1: Failure failure)
  /** Makes placeholders, whose content a keeper must have. It returns what it could not restore as it was. */
  list<string> restore(1: list<Restoration> steps) throws (1: Failure failure)
}

/**
 * HarmFS's socket for sync. A shared file's record durably has the hash of its content, and that content outlasts the
 * file's change or deletion: it is first given a name in the cellar, where it stays until it is discarded.
 */
service Folder {
  void hello(1: i32 version) throws (1: Failure failure)

  /** Takes a page of the changes. With anew, every name has changed. */
  Changes changes(1: bool anew) throws (1: Failure failure)
  /** Returns when there may be some and they have gathered, or after a while. */
  bool awaitChanges() throws (1: Failure failure)
  /**
   * Describes names. For one that stands for nothing, inode is unset, and retained says that the given item still
   * exists, or the copy of it that has the given content.
   */
  list<Node> look(1: list<Node> nodes) throws (1: Failure failure)
  /** Shares each file that is still of the node's generation, as having the node's hash. It returns the others. */
  list<Refusal> share(1: list<Node> nodes) throws (1: Failure failure)
  /** Takes steps in order, durably. The files that it makes are shared placeholders. */
  list<Arranged> arrange(1: list<Arrangement> steps) throws (1: Failure failure)

  /** The best that shared files have of each content. That is durable. */
  list<Stock> stock(1: list<Part> contents) throws (1: Failure failure)
  /** Puts ranges of resident shared files in the window, one after another. It does not check them. */
  list<Span> readShared(1: list<Range> ranges) throws (1: Failure failure)
  /** Deletes the cellar's files of unneeded content, and those of needed content that another file has. */
  void discard(1: list<Part> unneeded, 2: list<Part> needed) throws (1: Failure failure)
  /** Ends all sharing, and deletes the cellar. */
  void withdraw() throws (1: Failure failure)
  /** Makes a shared placeholder in the cellar for each content, durably. */
  void stow(1: list<Part> contents) throws (1: Failure failure)
  /** Reads sync/ordering.toml again, which says for which names the shim is to call Devices.order. */
  void followOrdering() throws (1: Failure failure)
}

/** The members that look after one group of a cloudlet's objects. Either may be empty. */
struct Stewards {
  1: string master
  2: string backup
}

/** An availability is a share of the time, from 0 to 1. */
struct CloudletStatus {
  /** Unless it is set, only the stewards and what is kept are filled in. */
  1: bool running
  2: string remote
  3: bool cloudReachable
  4: double target
  /** What has been seen, over so many seconds; and what the copies that there can be would give. */
  5: double measured
  6: double measuredSeconds
  7: double attainable
  /** The figures that the number of copies follows from, that number, and what is wanted on the strength of it. */
  8: double cloudAvailability
  9: double peerAvailability
  10: double exactCopies
  11: i32 wantedCopies
  12: i32 lenders
  13: i64 objects
  14: i64 bytes
  /** How many objects have 0, 1, 2 and so on copies: that are estimated to remain, and that are online. */
  15: list<i64> remaining
  16: list<i64> online
  /** The objects whose master copy is still to be restored. */
  17: i64 lostObjects
  /** Whether the volume has changed since its last upload. */
  18: bool changesWaiting
  /** Bytes: read from peers, read from the cloud, and fetched from the cloud to make copies. */
  19: i64 peerBytes
  20: i64 cloudBytes
  21: i64 copyingBytes
  22: double egressPrice
  23: list<Stewards> stewards
  /** What this device keeps for other cloudlets, and has received as repairs since it started. */
  24: i64 keptObjects
  25: i64 keptBytes
  26: i64 repairedBytes
  27: list<string> problems
}

/** The store's socket for its group, its backups and its sync. */
service Devices {
  void hello(1: i32 version) throws (1: Failure failure)

  /** Turns networking on, or changes it. settings are keys of [peer]. It returns once no more is kept than is lent. */
  void start(1: map<string, string> settings, 2: list<string> attributes) throws (1: Failure failure)
  string invite(1: bool storageOnly, 2: i64 seconds, 3: bool readOnly) throws (1: Failure failure)
  void join(1: string token) throws (1: Failure failure)
  list<Device> devices() throws (1: Failure failure)
  /** Without a name it is this device. force goes ahead although data may be lost. It returns what the user should know. */
  list<string> remove(1: string name, 2: bool lost, 3: bool release, 4: bool force) throws (1: Failure failure)

  /** settings are keys of [backup]. */
  void startBackup(1: map<string, string> settings) throws (1: Failure failure)
  void stopBackup(1: bool erase) throws (1: Failure failure)
  /** With now, it first backs up what has changed, and makes the copies that are lacking. */
  BackupStatus backup(1: bool now, 2: bool replace) throws (1: Failure failure)
  /** key is as exportKey gives it. Either may be empty, if the group or the remotes leave no doubt. */
  Recovery recover(1: string device, 2: string key) throws (1: Failure failure)

  /** Turns sync on, or changes it. A filter of "" stays as it is, and so do the patterns without setIgnore. */
  void startSync(1: string filter, 2: bool setIgnore, 3: list<string> ignore) throws (1: Failure failure)
  /** With force, it goes ahead although content is then lost, here or elsewhere. */
  void stopSync(1: bool force) throws (1: Failure failure)
  /** With now, it first gets level with the replicas within reach. */
  SyncStatus sync(1: bool now) throws (1: Failure failure)
  /** The entries at or below a name, in order, from after the given id. An empty page is the end. */
  list<Trashed> trash(1: binary name, 2: i64 after) throws (1: Failure failure)
  /** Brings back the entry with that id, or with 0 the last of the name, or else of each vacant name below it. It returns how many. */
  i64 untrash(1: binary name, 2: i64 id) throws (1: Failure failure)
  i64 emptyTrash(1: binary name) throws (1: Failure failure)

  /** These two give the JSON of policy status: for the text of the file at path, and for the policies in force. */
  string planPolicies(1: string path, 2: string text) throws (1: Failure failure)
  string policyStatus() throws (1: Failure failure)
  /** With newQuorum, files are ordered by a new log, among the replicas that there are now. */
  void applyPolicies(1: string path, 2: string text, 3: bool newQuorum) throws (1: Failure failure)
  string policyText() throws (1: Failure failure)
  /** settings are keys of [[offer]]. Without any, the offer is taken out. */
  void setOffer(1: string name, 2: map<string, string> settings, 3: map<string, string> environment) throws (1: Failure failure)
  /** The shim's call for a name whose consistency is not eventual. It returns when that has what it promises. */
  void order(1: binary name, 2: Moment moment) throws (1: Failure failure)

  /** settings are keys of [cloudlet]. */
  void startCloudlet(1: map<string, string> settings) throws (1: Failure failure)
  /** With force, it goes ahead although the peers may have the only copy of something. */
  void stopCloudlet(1: bool force) throws (1: Failure failure)
  /** With now, it first uploads what has changed, restores what is lost, and makes the copies that are lacking. */
  CloudletStatus cloudlet(1: bool now) throws (1: Failure failure)
}
