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

  /** The rest are on the caller's own shelf. A listing is in order, and a page of fewer than 4,096 is its last. */
  list<Object> objects(1: string dir, 2: string after) throws (1: Failure failure)
  void makeDir(1: string dir) throws (1: Failure failure)
  void release(1: list<string> names, 2: bool leasesOnly) throws (1: Failure failure)
  /** Makes leases into holds, durably. It returns the names on which it has no hold. */
  list<string> hold(1: list<string> names) throws (1: Failure failure)
  /** One term covers all the caller's leases. */
  void renew(1: i64 seconds) throws (1: Failure failure)
  /** The callee puts its copy on another device. */
  void push(1: string name, 2: string device, 3: i64 leaseSeconds) throws (1: Failure failure)
}
