PRAGMA auto_vacuum=2;
PRAGMA journal_mode=wal;
CREATE TABLE alembic_version (
    version_num VARCHAR(32) NOT NULL,
    CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
CREATE TABLE feeds (
    id INTEGER NOT NULL,
    receiver VARCHAR(200) NOT NULL,
    channel VARCHAR(200) NOT NULL,
    latest BLOB,
    CONSTRAINT pk_feeds PRIMARY KEY (id),
    CONSTRAINT uq_feeds_receiver_channel UNIQUE (receiver, channel)
);
CREATE TABLE details (
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    data BLOB NOT NULL,
    CONSTRAINT pk_details PRIMARY KEY (feed_id, start),
    CONSTRAINT fk_details_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
);
CREATE TABLE maps (
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    data BLOB NOT NULL,
    CONSTRAINT pk_maps PRIMARY KEY (feed_id, start),
    CONSTRAINT fk_maps_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
);
CREATE TABLE states (
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    data BLOB NOT NULL,
    CONSTRAINT pk_states PRIMARY KEY (feed_id, start),
    CONSTRAINT fk_states_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
);
CREATE TABLE faults (
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    data BLOB NOT NULL,
    CONSTRAINT pk_faults PRIMARY KEY (feed_id, start),
    CONSTRAINT fk_faults_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
);
CREATE TABLE hours (
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    first SMALLINT NOT NULL,
    last SMALLINT NOT NULL,
    measured BLOB NOT NULL,
    histogram BLOB NOT NULL,
    CONSTRAINT pk_hours PRIMARY KEY (feed_id, start),
    CONSTRAINT fk_hours_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
)
 WITHOUT ROWID;
CREATE TABLE set_aside (
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    fingerprint BIGINT NOT NULL,
    message BLOB NOT NULL,
    CONSTRAINT pk_set_aside PRIMARY KEY (feed_id, start, fingerprint),
    CONSTRAINT fk_set_aside_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
);
CREATE TABLE outbox (
    id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    whole BOOLEAN NOT NULL,
    message BLOB NOT NULL,
    CONSTRAINT fk_outbox_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
);
CREATE INDEX ix_outbox_feed_id_start ON outbox (feed_id, start);
CREATE INDEX ix_outbox_whole ON outbox (id) WHERE whole = 1;
CREATE TABLE thumbnails (
    channel VARCHAR(200) NOT NULL,
    start BIGINT NOT NULL,
    jpeg BLOB NOT NULL,
    CONSTRAINT pk_thumbnails PRIMARY KEY (channel, start)
);
CREATE TABLE tokens (
    digest VARCHAR(64) NOT NULL,
    name VARCHAR(200) NOT NULL,
    role VARCHAR(16) NOT NULL,
    issued BIGINT NOT NULL,
    revoked BIGINT,
    CONSTRAINT pk_tokens PRIMARY KEY (digest)
);
INSERT INTO alembic_version (version_num) VALUES ('0001') RETURNING version_num;
