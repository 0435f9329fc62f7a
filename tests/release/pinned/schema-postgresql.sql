CREATE TABLE alembic_version (
    version_num VARCHAR(32) NOT NULL,
    CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
CREATE TABLE feeds (
    id SERIAL NOT NULL,
    receiver VARCHAR(200) NOT NULL,
    channel VARCHAR(200) NOT NULL,
    latest BYTEA,
    CONSTRAINT pk_feeds PRIMARY KEY (id),
    CONSTRAINT uq_feeds_receiver_channel UNIQUE (receiver, channel)
);
CREATE TABLE details (
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    data BYTEA NOT NULL,
    CONSTRAINT pk_details PRIMARY KEY (feed_id, start),
    CONSTRAINT fk_details_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
);
CREATE TABLE maps (
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    data BYTEA NOT NULL,
    CONSTRAINT pk_maps PRIMARY KEY (feed_id, start),
    CONSTRAINT fk_maps_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
);
CREATE TABLE states (
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    data BYTEA NOT NULL,
    CONSTRAINT pk_states PRIMARY KEY (feed_id, start),
    CONSTRAINT fk_states_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
);
CREATE TABLE faults (
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    data BYTEA NOT NULL,
    CONSTRAINT pk_faults PRIMARY KEY (feed_id, start),
    CONSTRAINT fk_faults_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
);
CREATE TABLE hours (
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    first SMALLINT NOT NULL,
    last SMALLINT NOT NULL,
    measured BYTEA NOT NULL,
    histogram BYTEA NOT NULL,
    CONSTRAINT pk_hours PRIMARY KEY (feed_id, start),
    CONSTRAINT fk_hours_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
);
CREATE TABLE set_aside (
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    fingerprint BIGINT NOT NULL,
    message BYTEA NOT NULL,
    CONSTRAINT pk_set_aside PRIMARY KEY (feed_id, start, fingerprint),
    CONSTRAINT fk_set_aside_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
);
CREATE TABLE outbox (
    id BIGSERIAL NOT NULL,
    feed_id INTEGER NOT NULL,
    start BIGINT NOT NULL,
    whole BOOLEAN NOT NULL,
    message BYTEA NOT NULL,
    CONSTRAINT pk_outbox PRIMARY KEY (id),
    CONSTRAINT fk_outbox_feed_id FOREIGN KEY(feed_id) REFERENCES feeds (id)
);
CREATE INDEX ix_outbox_feed_id_start ON outbox (feed_id, start);
CREATE INDEX ix_outbox_whole ON outbox (id);
CREATE TABLE thumbnails (
    channel VARCHAR(200) NOT NULL,
    start BIGINT NOT NULL,
    jpeg BYTEA NOT NULL,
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
ALTER TABLE faults ALTER COLUMN data SET STORAGE EXTERNAL;
ALTER TABLE details SET (toast_tuple_target = 8160, autovacuum_vacuum_scale_factor = 0.01);
ALTER TABLE states SET (toast_tuple_target = 8160, autovacuum_vacuum_scale_factor = 0.01);
ALTER TABLE faults SET (toast_tuple_target = 8160, autovacuum_vacuum_scale_factor = 0.01);
ALTER TABLE hours SET (toast_tuple_target = 8160, autovacuum_vacuum_scale_factor = 0.01);
INSERT INTO alembic_version (version_num) VALUES ('0001') RETURNING alembic_version.version_num;
