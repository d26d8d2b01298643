/*
 * What the devices of a group say to each other.
 *
 * Transport: a libp2p stream of the protocol /harmonium/peer/1, and the compact protocol. A frame is the length of a
 * message and of its attachment, each as a varint, and then both. An object's bytes are an attachment.
 *
 * A device is named by its Ed25519 public key, in lower-case base 32 without padding. Times are relative, so no two
 * clocks need agree. Within one version of the protocol, fields and calls are only added.
 */
namespace go peerwire

enum Fault {
  OTHER = 0
  REFUSED = 1
  NOT_FOUND = 2
  SHORT = 3
  DAMAGED = 4
  /** The caller is not in the callee's roster. It may show, through exchange, that it should be. */
  STRANGER = 5
  REMOVED = 6
}

exception Failure {
  1: Fault fault
  2: string message
}

enum Kind {
  /** The signer lets the device in. */
  ADMISSION = 1
  /** It ends the device's admissions up to number. */
  REMOVAL = 2
  /** The signer takes the device's place. Each member gives it, once, a hold on all that it keeps for that device. */
  RECOVERY = 3
  /** The signer describes itself. The highest number counts. */
  CARD = 4
  /** The signer sets the group's policies. The highest number counts, and then the highest signer. */
  POLICIES = 5
}

struct Policies {
  1: string text
  /** Names the log that orders files, or is 0. Its first voters are the founders. */
  2: i64 epoch
  3: list<string> founders
}

struct Statement {
  1: Kind kind
  /** The founder's name. */
  2: string group
  3: string signer
  4: string device
  5: i64 number
  /** For an admission. */
  6: optional bool storageOnly
  /** For a removal: those that the device had admitted, who stay; and whether what is kept for it is to go. */
  7: optional list<string> spared
  8: optional bool release
  9: optional Card card
  /** For an admission: the device may sync, but its versions do not count. */
  10: optional bool readOnly
  11: optional Policies policies
  /** For an admission: the device has been acquired under this name, and keeps only what policies place there. */
  12: optional string acquisition
}

/** Says that a device has a cloudlet. */
struct Cloudlet {
  /** A digest of its remote's URL, which is the same for devices that share the place; and its directory there. */
  1: string place
  2: string directory
  /** The group goes by the shortest. */
  3: i32 heartbeatSeconds
}

struct Card {
  1: string name
  /** Each is HOST:PORT. */
  2: list<string> addresses
  /** Each is KEY=VALUE. */
  3: list<string> attributes
  4: bool relays
  /** It tells the volume's key from others. */
  5: binary keyMark
  6: optional Cloudlet cloudlet
  /** It has measured itself to be that. The attribute always_on overrules this. */
  7: optional bool alwaysOn
}

struct Signed {
  /** A Statement. The signature is of "harmonium statement 1" followed by this. */
  1: binary statement
  2: binary signature
}

struct State {
  /** A digest of the roster. */
  1: i64 roster
  /** The disk that it lends, the part of that which is free, and what its file system has free. */
  2: i64 lends
  3: i64 room
  4: i64 free
  /** The bytes that it may still send and receive for backups, or -1 if it runs on mains power. */
  5: i64 power
  6: i64 upSeconds
  /** A digest of what it keeps for the other device, and how long its lease to that device still runs. */
  7: i64 shelf
  8: i64 leaseSeconds
}

struct Advert {
  1: string device
  2: i64 room
  3: i64 power
}

struct Object {
  1: string name
  2: i64 size
  3: bool lease
}

/** Names one version. A writer is the first 8 bytes, little-endian, of the hash of a device's key and a pen (8). */
struct Dot {
  1: i64 writer
  2: i64 number
}

enum Form {
  FILE = 1
  DIRECTORY = 2
  LINK = 3
  DELETED = 4
}

struct Pair {
  1: binary key
  2: binary value
}

struct Origin {
  /** "." and a tag's key, "/body", "/mode" or "/mtime". */
  1: binary field
  2: Dot dot
}

/**
 * One state of one name. It travels as Signed, whose signature is then of "harmonium version 1" and this.
 *
 * A set of dots is, for each writer in order: the writer (8), and as varints how many runs it has and, for each, the
 * distance from the end of the last and its length.
 */
struct Version {
  1: binary device
  2: i64 pen
  3: i64 number
  4: binary name
  /** A set of dots. It supersedes the versions of this name that are among them. */
  5: optional binary lineage
  /** Where each field that it has not changed comes from. */
  6: optional list<Origin> origins
  7: Form form
  /** A file's content hash, or a link's target. */
  8: optional binary body
  9: i64 size
  10: i32 mode
  11: i64 mtimeSeconds
  12: i32 mtimeNanoseconds
  /** Its extended attributes under "user.", and what its content says of itself. Each is in order of key. */
  13: optional list<Pair> tags
  14: optional list<Pair> facts
}

/** Says that the versions of some items are known, as far as they are among some dots. */
struct Fragment {
  /** The first 16 bytes of the hash of each name, end to end. */
  1: binary items
  2: binary dots
}

struct Request {
  1: string filter
  2: i64 filterVersion
  3: binary star
  4: list<Fragment> fragments
  5: i64 writer
  /** The digest of the last summary that it has taken from the source. */
  6: i64 summary
  /** It takes push-outs, and the last offer that it has durably taken. */
  7: bool adopts
  8: i64 taken
}

/** Tells of a version that the target does not want. */
struct MoveOut {
  1: binary item
  2: Dot dot
  3: binary lineage
  /** The start of the hash of its body, or 0 for a delete. */
  4: i64 body
}

/** Ends a session. Each binary is a set of dots. */
struct Summary {
  1: i64 digest
  2: binary stored
  /** Those that it vouches to be obsolete. */
  3: binary authority
  /** Those of stored whose content it has never had itself. */
  4: binary waiting
  /** If its filter contains the target's: its star-knowledge, and versions that it knows to have only left that filter. */
  5: optional binary star
  6: optional binary left
  /** The target is its parent, and is to assume its authority. */
  7: bool child
  /** All that it has heard of, whether or not that is knowledge. */
  8: binary heard
}

struct Answer {
  1: i64 filterVersion
  2: list<Signed> versions
  3: list<MoveOut> moveOuts
  /** Other dots that the target need not be told of. */
  4: binary passed
  5: bool more
  /** Unset with more, and if it is the one that the target has. */
  6: optional Summary summary
  /** If set, versions include push-outs, which the source discards when this comes back as taken. */
  7: i64 offer
  /** The source's own filter, whether it is retiring, and the dots of the target's writer that it has ever known. */
  8: string filter
  9: bool retiring
  10: binary yours
}

/** What a device holds for the caller. A content is its hash (32) and size (8), and lists of them lie end to end. */
struct Holds {
  1: i64 digest
  /** A release must bring this. Each grant changes it. */
  2: i64 ticket
  /** One byte for each content that was asked about: 1 if it is granted. */
  3: binary granted
}

struct Want {
  /** A chunk of some content or, with node, the node of its tree that has that hash. */
  1: binary content
  2: i64 offset
  3: optional binary node
}

/** Where a replica can keep content. A mark is the first 8 bytes of a content's hash; lists of them lie end to end. */
struct Place {
  /** The same on every replica that has the place. For a device, that is its ID; "peers" is what contraction and backups have put on those. */
  1: string id
  2: string name
  /** Its name as a remote of this replica, if it is one now, and the settings of that. */
  3: string remote
  4: string url
  5: bool encrypted
  6: bool policyOnly
  7: list<string> attributes
  8: i64 room
  9: bool away
  10: bool offer
  11: bool acquired
  12: double fee
  /** The member that it is, or has been acquired as. */
  13: string device
  /** Declared milliseconds, by a device's name. */
  14: map<string, double> latency
  15: binary have
  16: binary promised
  /** The replica's own at that remote. */
  17: string directory
}

struct Survey {
  /** Of the places' marks, which are left out if the caller has given this digest. */
  1: i64 digest
  2: list<Place> places
  /** Measured milliseconds, by a place's ID. */
  3: map<string, double> latency
  4: list<string> problems
  /** It is still taking copies back from where they are forbidden. */
  5: bool busy
}

struct Hearsay {
  1: string device
  2: Survey survey
  /** The device has just given it. */
  3: bool fresh
}

/** What one place is to do. It can be carried out any number of times. */
struct Order {
  /** The digest of the policies that it follows from. */
  1: i64 policies
  2: string place
  /** Contents to hold; and marks that need not be held, and that must leave. */
  3: binary keep
  4: binary release
  5: binary evict
  /** An offer, or what a member lends, is given back if it is then empty. */
  6: bool unwanted
}

/** The calls for policies. Each says what its attachment is, and that of its answer. */
enum Errand {
  /** A digest (8) and flags (1): 1 to measure latencies, 2 to list the remotes; and a Survey. */
  SURVEY = 1
  /** An Order. */
  ORDER = 2
  /** A "+", a file's path, a zero byte and its text, or nothing for those in force; and the JSON of policy status. */
  ADVISE = 3
  /** The policies, or something that they depend on, may have changed. */
  REPLAN = 4
  /** JSON both ways: a call of Raft's between voters, and a request to their leader. */
  CONSENT = 5
  PROPOSE = 6
  /** Names, each followed by a zero byte. The callee pulls from the caller, and fetches their content. */
  TAKE = 7
  /** Hearsay. */
  REMEMBER = 8
}

/**
 * An object of a cloudlet: one pack at its owner's remote. Its group is the first byte of its name's hash, modulo 16.
 *
 * A member has a list for each group: its own objects, and its copies of others'. A list's digest is the XOR of the
 * first 8 bytes of the hash of each "OWNER/NAME/SIZE".
 */
struct Entry {
  1: string owner
  2: string name
  3: i64 size
}

/** What a member says of itself in each heartbeat. */
struct Presence {
  1: bool lends
  2: i64 room
  /** It takes tasks until they come to more than so many bytes. busy says that it has some. */
  3: i64 appetite
  4: bool busy
  /** Seconds, which count for less as they age. */
  5: i64 up
  6: i64 observed
  /** How many of its absences have ended, by their length: from an hour on, each class is the root of 2 times the last. */
  7: list<i32> absences
  /** An owner's: the copies that it wants; whether it reaches its remote; and whether it has no use for unlisted objects. */
  8: i32 copies
  9: bool cloud
  10: bool sure
}

struct Heartbeat {
  1: Presence presence
  /** Of its lists. */
  2: list<i64> digests
}

/** Brings the callee's copy of a list level. Without since, entries are all of it; otherwise each comes or goes in turn. */
struct Report {
  1: i32 group
  2: optional i64 since
  3: list<Entry> entries
}

/** Has a member copy an object from one of its holders or, if none is named, from the remote through its owner. */
struct Task {
  1: Entry entry
  2: list<string> holders
  3: list<string> clouds
}

/** An owner asks who is to get a new object. Some may have refused it already. */
struct Placing {
  1: Entry entry
  2: i32 copies
  3: list<string> refused
}

struct Piece {
  1: Entry entry
  2: i64 offset
  3: i32 length
  4: bool fromCloud
}

/** What a master knows of one member. Times are milliseconds ago. */
struct Record {
  1: string device
  2: i64 heard
  3: Presence presence
  /** When it was last seen to have this list, as indexes of the dossier's entries. */
  4: optional i64 confirmed
  5: list<i32> entries
}

/** What a master knows of one group. */
struct Dossier {
  1: i32 group
  /** How long masters have watched the group, in milliseconds. */
  2: i64 watched
  3: list<Entry> entries
  4: list<Record> records
}

/** Counts one owner's objects in one group. */
struct Tally {
  /** How many have 0, 1, 2 and so on copies: that are estimated to remain, and that are online. */
  1: list<i32> remaining
  2: list<i32> online
  /** The copies that are on their way. */
  3: i32 pending
  /** The master does not know the group well enough to repair it yet. */
  4: bool cold
  /** Some that are online, and that the owner has not listed. */
  5: list<Entry> strays
}

/** Exactly one field is set. Each says which of a Reply's it is answered by. */
struct Question {
  /** digests, tasks, drops; and for an owner peers, lenders and listed. */
  1: optional Heartbeat heartbeat
  2: optional Report report
  /** yes if the callee knows the object as a master, and members: the holders that are online. */
  3: optional Entry locate
  /** members, and yes if the object has a copy besides those. */
  4: optional Placing place
  /** These three name a group. They give tally; dossier, with only the owners' own objects; and dossier. */
  5: optional i32 tally
  6: optional i32 catalog
  7: optional i32 dossier
  8: optional Dossier handBack
  /** data, which is as much of the piece as the callee's repair limit allows. */
  9: optional Piece piece
  /** yes if the callee has a copy. */
  10: optional Entry has
  /** The callee's copy has read wrong. It stops listing that on the owner's word, or if it does not match its trailer. Yes says that it is sound. */
  11: optional Entry doubt
}

struct Reply {
  1: bool yes
  2: optional list<string> members
  /** Of the callee's copies of the caller's lists, if any differs. */
  3: optional list<i64> digests
  /** These count only from the master of the object's group. */
  4: optional list<Task> tasks
  5: optional list<Entry> drops
  /** The mean availability of the members that lend, and how many there are besides the caller. */
  6: double peers
  7: i32 lenders
  /** For each group, a digest of the objects that owners have listed. */
  8: optional list<i64> listed
  9: optional Tally tally
  10: optional Dossier dossier
  11: optional binary data
}

service Peer {
  /** The only calls that a device outside the roster may make. Each returns the roster, in the order of acceptance. */
  list<Signed> join(1: binary secret) throws (1: Failure failure)
  list<Signed> exchange(1: list<Signed> statements) throws (1: Failure failure)

  /** The keep-alive. */
  State greet(1: State state) throws (1: Failure failure)
  /** The callee's neighbours. */
  list<Advert> recommend() throws (1: Failure failure)
  /** With first, the callee begins to leave the group. Without, the call fails if that has. */
  void leave(1: bool first) throws (1: Failure failure)

  /** Between full members: the caller's volume key, and that of another device. */
  void entrust(1: binary key) throws (1: Failure failure)
  binary keyOf(1: string device) throws (1: Failure failure)

  /**
   * The objects on one owner's shelf. An empty owner is the caller. Any member may read them, and add to them.
   * put stores its attachment durably, as a hold or, with leaseSeconds, as a lease. A hold never becomes a lease.
   */
  void put(1: string owner, 2: string name, 3: i64 leaseSeconds) throws (1: Failure failure)
  void get(1: string owner, 2: string name, 3: i64 offset, 4: i32 length) throws (1: Failure failure)
  Object stat(1: string owner, 2: string name) throws (1: Failure failure)

  /** The rest are on the caller's own shelf. A listing is in order, and a page of fewer than 4,096 is its last.
   * A full member may list the shelf of an owner that has been removed. */
  list<Object> objects(1: string dir, 2: string after, 3: string owner) throws (1: Failure failure)
  void makeDir(1: string dir) throws (1: Failure failure)
  void release(1: list<string> names, 2: bool leasesOnly) throws (1: Failure failure)
  /** Makes leases into holds, durably. It returns the names on which it has no hold. */
  list<string> hold(1: list<string> names) throws (1: Failure failure)
  /** One term covers all the caller's leases. */
  void renew(1: i64 seconds) throws (1: Failure failure)
  /** The callee puts its copy on another device. */
  void push(1: string name, 2: string device, 3: i64 leaseSeconds) throws (1: Failure failure)

  /**
   * The rest are for sync. They fail with NOT_FOUND where that is off, and a storage-only member may make none.
   * pull has a Request attached, and its answer an Answer.
   */
  void pull() throws (1: Failure failure)
  /** Has the callee pull from the caller. With wait, it first takes in its own changes, and answers when it is level. */
  void nudge(1: bool wait) throws (1: Failure failure)
  list<binary> tagKeys() throws (1: Failure failure)

  /** Asks for durable holds on content. With own, the callee grants only what depends on no other device's sync. */
  Holds borrow(1: binary contents, 2: bool own) throws (1: Failure failure)
  Holds giveBack(1: binary contents, 2: i64 ticket) throws (1: Failure failure)
  /** The contents are attached. */
  Holds borrowed() throws (1: Failure failure)
  /** The blobs are attached, end to end. It returns the length of each, which is 0 if it has none. */
  list<i32> blobs(1: list<Want> wants) throws (1: Failure failure)

  void errand(1: Errand errand) throws (1: Failure failure)

  /**
   * A Question is attached, and to its answer a Reply. Any member may ask.
   * A copy is the object "cloudlet/NAME" on its owner's shelf, for put and get. It is neither a hold nor a lease.
   */
  void cloudlet() throws (1: Failure failure)
}
